"""Vector instruction sequences that numba cannot find by itself.

With `gather`, a table look-up costs a fifth of what the plain loop does. LLVM lowers the vector
types to whatever the processor has. After an edit here, delete the cached kernels in `__pycache__`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
_ROW = 4


def _gather(context: Any, table: Any, rows: Any, out: Any, start: Any) -> tuple[Any, Any]:
    """out[:4, start + k] = the four floats of table row rows[start + k], for k below LANES.

    `table` and `out` are C-contiguous float32, and `rows` is uint32. Nothing is bounds-checked.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, indices, columns = (
            target.make_array(kind)(target, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        long = ir.IntType(64)

        def pick(first: Any, second: Any, lanes: range) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
            return builder.shuffle_vector(first, second, mask)

        row_pointer = builder.bitcast(source.data, ir.VectorType(ir.FloatType(), _ROW).as_pointer())
        vectors = []
        for lane in range(LANES):
            index = builder.load(builder.gep(indices.data, [builder.add(arguments[3], long(lane))]))
            vectors.append(
                builder.load(builder.gep(row_pointer, [builder.zext(index, long)]), align=4)
            )
        while len(vectors) > 1:
            halves = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [pick(low, high, range(2 * low.type.count)) for low, high in halves]
        width = builder.extract_value(columns.shape, 1)
        for power in range(_ROW):
            column = pick(vectors[0], vectors[0], range(power, _ROW * LANES, _ROW))
            place = builder.gep(
                columns.data, [builder.add(arguments[3], builder.mul(width, long(power)))]
            )
            builder.store(column, builder.bitcast(place, column.type.as_pointer()), align=4)

    return types.void(table, rows, out, types.int64), generate


def _add_moments(context: Any, cells: Any, cell: Any, mass: Any, moment: Any, y: Any) -> Any:
    """Add mass, moment, mass × y and moment × y to that row of a C-contiguous float64 array."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, kind = arguments[0], ir.VectorType(ir.DoubleType(), _ROW)

        def vector(*values: Any) -> Any:
            built = ir.Constant(kind, None)
            for lane, value in enumerate(values):
                built = builder.insert_element(built, value, ir.IntType(32)(lane))
            return built

        data = target.make_array(signature.args[0])(target, builder, array).data
        place = builder.gep(builder.bitcast(data, kind.as_pointer()), [arguments[1]])
        one, value = ir.DoubleType()(1), arguments[4]
        terms = builder.fmul(vector(*arguments[2:4] * 2), vector(one, one, value, value))
        builder.store(builder.fadd(builder.load(place, align=8), terms), place, align=8)

    return types.void(cells, types.int64, *[types.float64] * 3), generate


gather: Any = intrinsic(_gather)
add_moments: Any = intrinsic(_add_moments)

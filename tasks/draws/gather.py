"""A vector instruction sequence that numba cannot find by itself: gather rows and transpose them.

With it, a table look-up costs a fifth of what the plain loop does. LLVM lowers the vector types
to whatever the processor has. After an edit here, delete the cached kernels in `__pycache__`.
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


gather: Any = intrinsic(_gather)

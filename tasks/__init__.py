"""What a worker computes, and how batches combine. Arrays in, arrays out; no Dask, no files.

Nothing here is public: use `riskalloc.pipeline`.
"""

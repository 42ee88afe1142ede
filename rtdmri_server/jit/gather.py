"""Sixteen rows of a table, wherever they lie, turned into one `Lanes` for each column."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from rtdmri_server.jit.lanes import WIDTH

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_ZIPS = [
    ir.VectorType(ir.IntType(32), WIDTH)([half + n // 2 + n % 2 * WIDTH for n in range(WIDTH)])
    for half in (0, WIDTH // 2)
]


@intrinsic(prefer_literal=True)
def gather_rows(_: Any, table: Any, offsets: Any, first: Any, columns: Any, out: Any) -> Any:
    """`out[c]` gets `table[offsets[first + lane] + c]` in each lane, for a constant `columns`.

    `table` is an `address`, with WIDTH readable values at every offset, and `offsets` a contiguous
    int64 array. Whole rows are loaded and transposed, which is several times faster than the
    processor's gather instruction.
    """
    if not isinstance(columns, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(offsets)(context, builder, values[1])
        start = builder.gep(array.data, [context.cast(builder, values[2], first, types.intp)])
        vectors = []
        for lane in range(WIDTH):
            offset = builder.load(builder.gep(start, [ir.IntType(64)(lane)]))
            row = builder.bitcast(builder.gep(values[0], [offset]), _FLOATS.as_pointer())
            vectors.append(builder.load(row, align=4))
        # log₂ WIDTH perfect shuffles make a transposition.
        for _ in range(WIDTH.bit_length() - 1):
            pairs = zip(vectors[: WIDTH // 2], vectors[WIDTH // 2 :], strict=True)
            vectors = [builder.shuffle_vector(a, b, half) for a, b in pairs for half in _ZIPS]
        for column in range(columns.literal_value):
            builder.store(vectors[column], builder.gep(values[4], [ir.IntType(64)(column)]))
        return context.get_dummy_value()

    return types.none(table, offsets, first, columns, out), generate

"""One pass over memory: kernels that follow each other down the rows of a grid."""

import math
import operator
from collections.abc import Callable, Iterable

import numpy as np

from spaces.graph.nodes import Node
from spaces.graph.operations import Op
from splitting.engines.fused.kernel import Kernel, Loop
from splitting.engines.fused.source import Source
from splitting.engines.fused.tiling import Tiling, group_rows, is_shallow
from splitting.engines.storage import Instruction, Slot

_MOST_KERNELS = 16
_VALUE = operator.attrgetter("value")


class Pass(Instruction):
    """Kernels that run in one sweep over the rows. Only `lasting` outputs are needed afterwards."""

    def __init__(self, kernels: list[Kernel], lasting: set[Node], beside_calls: bool) -> None:
        self.beside_calls = beside_calls
        self.kernels, self.layout = kernels, kernels[0].layout
        self.writer = {node: k for k, kernel in enumerate(kernels) for node in kernel.outputs}
        self.last_reader = {node: k for k, kernel in enumerate(kernels) for node in kernel.inputs}
        self.rings = {
            node
            for node, k in self.writer.items()
            if node not in lasting and len(kernels[k].grid) > 1 and node.op is not Op.INNER
        }
        self.reads = [node for node in self.last_reader if node not in self.writer]
        self.writes = [node for node in self.writer if node not in self.rings]

    @staticmethod
    def can_follow(kernels: list[Kernel], kernel: Kernel) -> bool:
        """Say whether `kernel` needs only nearby rows of what the `kernels` before it write."""
        if not kernels:
            return True
        same_rows = (kernel.grid[0], len(kernel.grid) > 1) == (
            kernels[0].grid[0],
            len(kernels[0].grid) > 1,
        )
        written = {node for earlier in kernels for node in earlier.outputs}
        by_rows = all(_by_rows(kernel, node) for node in kernel.inputs if node in written)
        has_room = len(kernels) < _MOST_KERNELS and not is_shallow(kernel.grid)
        return same_rows and by_rows and has_room

    def may_overwrite(self, written: Node) -> Iterable[Node]:
        k = self.writer[written]
        return [
            node
            for node in self.reads
            if self.last_reader[node] <= k
            and written.op is not Op.INNER
            and node not in self.kernels[k].shifted
            and self.layout.loops[node] == self.layout.loops[written]
            and all(_by_rows(kernel, node) for kernel in self.kernels if node in kernel.leading)
        ]

    def _lags(self, slot: Callable[[Node], Slot]) -> list[int]:
        """Return how many chunks each kernel must stay behind the first."""
        lags: list[int] = []
        for kernel in self.kernels:
            overwritten = {slot(node) for node in kernel.outputs if node not in self.rings}
            after_writers = [
                lags[self.writer[node]] + (reach > 0)
                for node, reach in kernel.reach.items()
                if node in self.writer
            ]
            after_readers = [
                lag + (reach > 0)
                for lag, earlier in zip(lags, self.kernels, strict=False)
                for node, reach in earlier.reach.items()
                if node not in self.rings and slot(node) in overwritten
            ]
            lags.append(max([0, *after_writers, *after_readers]))
        return lags

    def bind(self, slot: Callable[[Node], Slot]) -> Callable[[], None]:
        grids = [kernel.grid for kernel in self.kernels]
        summed = [kernel.grid for kernel in self.kernels if kernel.sums]
        reach = max((r for kernel in self.kernels for r in kernel.reach.values()), default=0)
        tiling = Tiling.of(grids, summed, reach, self._lags(slot), self.beside_calls)
        return _Launch(self, tiling, slot)


def _by_rows(kernel: Kernel, node: Node) -> bool:
    """Say whether the kernel's outermost loop runs along the first loop axis of `node`."""
    loops = kernel.layout.loops[node]
    return bool(loops) and kernel.leading[node] <= {loops[0]}


class _Launch:
    """A pass with its tables filled in. The tables point into arrays that this object keeps."""

    def __init__(self, owner: Pass, tiling: Tiling, slot: Callable[[Node], Slot]) -> None:
        from splitting.engines.fused.cache import kernel_address
        from splitting.engines.fused.launch import launch

        self._launch, self._bands = launch, tiling.bands
        self._ring_rows = tiling.ring_rows() if owner.rings else np.zeros(1, np.int64)
        rings = {}
        for node in owner.rings:
            shape = list(node.shape)
            shape[owner.layout.loops[node][0]] = int(self._ring_rows.max()) + 1
            rings[node] = Slot(np.zeros(shape, node.dtype))

        def locate(node: Node) -> Slot:
            return rings[node] if node in rings else slot(node)

        table: list[int] = []
        pointers: list[tuple[int, Slot, int]] = []
        self._number_slots: list[Slot] = []
        self._sums: list[tuple[list[Slot], np.ndarray]] = []
        starts = []
        for kernel in owner.kernels:
            source = Source(kernel, locate, owner.rings)
            address = kernel_address(source.text)
            group = group_rows(kernel.grid)
            sums = np.zeros((len(kernel.sums), math.ceil(kernel.grid[0] / group)))
            if kernel.sums:
                self._sums.append(([slot(node) for node in kernel.sums], sums))
            starts.append((address, len(table), len(self._number_slots), sums.ctypes.data))
            table += [*kernel.grid, group, sums.shape[1], self._ring_rows.ctypes.data]
            for node, prefix in source.pointers:
                strides = _strides(locate(node), node)
                fixed = (i * s for i, s in zip(prefix, strides, strict=False) if isinstance(i, int))
                pointers.append((len(table), locate(node), sum(fixed)))
                pairs = zip(prefix, strides, strict=False)
                table += [0, *(stride for loop, stride in pairs if isinstance(loop, Loop))]
            self._number_slots += map(slot, source.numbers)

        self._table = np.array(table, np.int64)
        self._numbers = np.zeros(len(self._number_slots))
        self._pointers = pointers
        self._slots = list(dict.fromkeys(slot for _, slot, _ in pointers))
        self._buffers: list[np.ndarray | None] = [None] * len(self._slots)
        plan = list(tiling[:4])
        for (address, entry, number, totals), lag in zip(starts, tiling.lags, strict=True):
            tables = self._table.ctypes.data + 8 * entry, self._numbers.ctypes.data + 8 * number
            plan += [address, lag, *tables, totals]
        self._plan = np.array(plan, np.int64)

    def __call__(self) -> None:
        if not all(map(operator.is_, map(_VALUE, self._slots), self._buffers)):
            self._point_at_buffers()
        self._numbers[:] = [slot.value for slot in self._number_slots]
        self._launch(self._plan, self._bands)
        for slots, sums in self._sums:
            for slot, total in zip(slots, sums.sum(axis=1), strict=True):
                slot.value[...] = total

    def _point_at_buffers(self) -> None:
        addresses = {slot: slot.value.ctypes.data for slot in self._slots}
        for position, slot, offset in self._pointers:
            self._table[position] = addresses[slot] + offset
        self._buffers = [slot.value for slot in self._slots]


def _strides(slot: Slot, node: Node) -> list[int]:
    """Return the strides in bytes; every buffer is contiguous, and a ring has fewer rows."""
    shape = node.shape if slot.value is None else slot.value.shape
    return [node.dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

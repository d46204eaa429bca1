from cupy import _state

available = True
NCCL_FLOAT32, NCCL_FLOAT64 = 7, 8
_group = []


def get_unique_id():
    import secrets

    return secrets.token_bytes(128)


def groupStart():
    _group.append([])


def groupEnd():
    posts = _group.pop()

    def run():
        for request in [post() for post in posts]:
            request.Wait()

    _state.work(run)
    if len(_state.current) == 1:  # Or a rank could wait in MPI for one that waits here.
        _state.queue().run()
        _state.computed()


class NcclCommunicator:
    def __init__(self, ndev, commId, rank):
        from mpi4py import MPI

        # Every rank makes its communicators at the same points, so the id can split the world.
        self._comm = MPI.COMM_WORLD.Split(int.from_bytes(commId[:3]), rank)
        assert (self._comm.Get_size(), self._comm.Get_rank()) == (ndev, rank)

    def send(self, sendbuf, count, datatype, peer, stream):
        self._post(self._comm.Isend, sendbuf, count, datatype, peer, stream)

    def recv(self, recvbuf, count, datatype, peer, stream):
        self._post(self._comm.Irecv, recvbuf, count, datatype, peer, stream)

    def _post(self, start, address, count, datatype, peer, stream):
        assert stream == _state.current[-1].ptr
        assert _group, "outside a group, sends and receives deadlock"
        assert type(address) is int and type(count) is int
        buffer = _state.at_address(address, count * {NCCL_FLOAT32: 4, NCCL_FLOAT64: 8}[datatype])
        _group[-1].append(lambda: start(buffer, peer))

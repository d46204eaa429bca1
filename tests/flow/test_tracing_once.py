"""A kernel is traced once for all processes, and never taken for another."""

import functools
import json

from helpers import ROOT, python

from hpcinst.flow.bilinear import forward_form
from hpcinst.flow.kernels import Rate, project, slots_for
from hpcinst.parallel import cache
from hpcinst.problem.equations import boussinesq

PROGRAM = """
from helpers import *
from hpcinst.parallel.llvm import Llvm
traced, text = [], Llvm.text
Llvm.text = lambda code: traced.append(code) or text(code)
flow = make_problem(n=4, nt=2, sectors=(0,))
size = flow.space.norm(gradient(flow, flow.space.random(0)))
print(json.dumps([len(traced), size]))
"""


def test_a_second_process_traces_only_what_the_cache_has_lost(tmp_path):
    def run():
        env = {"HPCINST_CACHE": str(tmp_path), "PYTHONPATH": str(ROOT / "tests")}
        return json.loads(python("-c", PROGRAM, env=env).stdout)

    count, size = run()
    assert run() == [0, size]
    for lost in ("unfold_*.o", "*.note"):
        # The longest note is that of a routine with subroutines, which every run reads.
        max(tmp_path.glob(lost), key=lambda path: path.stat().st_size).write_bytes(b"damaged")
        again, found = run()
        assert 0 < again < count and found == size


def test_a_note_serves_only_the_same_terms_and_sources(tmp_path, monkeypatch):
    def note(*numbers):
        structure = boussinesq(*numbers).structure
        return cache.Note(Rate(forward_form(structure), slots_for(structure, (0,), (0,))).finish)

    monkeypatch.setenv("HPCINST_CACHE", str(tmp_path))
    note(1.0, 1.0, 1.0, 1.0).write("kept")
    assert note(1.0, 1.0, 1.0, 1.0).read() == "kept"
    assert not note(1.0, 1.0, 1.0 + 1e-15, 1.0).read()
    monkeypatch.setattr(cache, "_SOURCES", "as they were before an upgrade")
    note(1.0, 1.0, 1.0, 1.0).write("by old code")
    assert not note(1.0, 1.0, 1.0, 1.0).read()


def test_no_note_is_kept_of_what_the_sources_do_not_define(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCINST_CACHE", str(tmp_path))
    for thing in (python, lambda: None, functools.partial(project), object()):
        cache.Note((project, thing)).write("kept")
    assert not list(tmp_path.iterdir())

"""The example notebook and the Python API, in a real Jupyter kernel."""

import base64
import json
import sys
from contextlib import suppress

import nbformat
import psutil
import pytest
from commands import wait_for
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient
from pages import ROOT

NOTEBOOK = ROOT / "examples" / "simbench.ipynb"
OWN_GRID = ROOT / "examples" / "own-grid.ipynb"
KERNEL = "flexrelay-test"


@pytest.fixture
def own_jupyter(tmp_path, monkeypatch):
    """A kernel of this very Python, with none of the user's settings."""
    (spec := tmp_path / "kernels" / KERNEL).mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (spec / "kernel.json").write_text(json.dumps({"argv": argv, "display_name": KERNEL}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


@pytest.fixture
def kernel(own_jupyter):
    manager, client = start_new_kernel(kernel_name=KERNEL, startup_timeout=120)
    yield manager, client
    client.stop_channels()
    if manager.has_kernel:
        manager.shutdown_kernel(now=True)


def alive(processes):
    left = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                left.append(process)
    return left


@pytest.mark.parametrize("path", [NOTEBOOK, OWN_GRID], ids=lambda path: path.stem)
def test_the_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
def test_the_notebook_draws_its_figure_and_its_answer_holds(own_jupyter, tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    probe = """
import json, psutil
print(json.dumps([
    comparison.to_dict()["runs"],
    list(comparison.result("sequential").violations.element),
    {line.get_label(): max(line.get_ydata()) for line in axes.lines},
    len(psutil.Process().children()),
]))"""
    notebook.cells.append(nbformat.v4.new_code_cell(probe))
    NotebookClient(notebook, kernel_name=KERNEL, startup_timeout=120).execute()
    cells = {cell.id: cell for cell in notebook.cells}
    runs, overloaded, peaks, children = json.loads(notebook.cells[-1].outputs[0].text)
    common, sequential, envelope, exact = runs

    assert base64.b64decode(cells["figure"].outputs[-1].data["image/png"]).startswith(b"\x89PNG")
    assert "UserWarning: SimBench's taps" in cells["import"].outputs[-1].text
    for name in ("compare", "result"):
        (shown,) = cells[name].outputs
        assert all("unsafe" in shown.data[form] for form in ("text/html", "text/plain"))
    assert not children and not list((tmp_path / "work").iterdir())

    assert [row["status"] for row in runs] == ["safe", "unsafe", "safe", "safe"]
    assert sequential["total_cost"] < common["total_cost"]
    assert exact["total_cost"] == pytest.approx(common["total_cost"], abs=0.005)
    assert (exact["rounds"], envelope["rounds"]) == (4, 2)
    assert set(overloaded) == {"line MV1.101-LV1.101-Trafo 1"}
    assert [peaks["envelope"], peaks["exact"]] == pytest.approx([100, 100], abs=0.1)
    answer = " ".join(cells["answer"].source.split())
    assert f"to {peaks['sequential']:.0f} % of its rating" in answer
    assert f"in {len(overloaded)} quarter-hours" in answer
    assert f"for {100 * envelope['inefficiency']:.1f} % more" in answer
    assert f"{common['total_cost']:.2f} €" in answer


@pytest.mark.slow
def test_pandapower_agrees_with_the_notebook_on_ones_own_grid(own_jupyter, tmp_path):
    notebook = nbformat.read(OWN_GRID, as_version=4)
    probe = """
import json
ours = result.private_table("dso", "voltages").query("period == 14")
print(json.dumps([
    list(comparison.table.status),
    len(result.periods),
    list(ours.v_pu),
    list(net.res_bus.vm_pu[ours.bus.astype(int)]),
    [result.interfaces.flow_mw[13], net.res_ext_grid.p_mw.sum()],
    net.res_line.loading_percent.max(),
    plants.iloc[13].sum() - net.sgen.p_mw.sum(),
]))"""
    notebook.cells.append(nbformat.v4.new_code_cell(probe))
    NotebookClient(notebook, kernel_name=KERNEL, startup_timeout=120).execute()
    found = json.loads(notebook.cells[-1].outputs[0].text)
    verdicts, periods, ours, theirs, drawn_mw, loading, curtailed_mw = found

    assert (verdicts, periods, len(ours)) == (["safe"] * 4, 25, 15)
    assert theirs == pytest.approx(ours, abs=1e-6)
    assert drawn_mw[1] == pytest.approx(drawn_mw[0], abs=1e-4)
    assert loading == pytest.approx(100, abs=0.1) and curtailed_mw > 1
    assert not list((tmp_path / "work").iterdir())


def under_way(kernel, call):
    """Starts a run that waits on slow links, and returns its processes."""
    manager, client = kernel
    client.execute(f"from flexrelay.study import compare, run\n{call}", stop_on_error=False)
    process = psutil.Process(manager.provisioner.pid)
    # The fork server, the broker and pjm5's four agents.
    wait_for(lambda: len(process.children(recursive=True)) >= 6, seconds=120)
    return process.children(recursive=True)


@pytest.mark.slow
def test_an_interrupt_leaves_no_process_and_the_kernel_runs_again(kernel):
    manager, client = kernel
    for call in ('run("pjm5", "exact", latency=600_000)', 'compare("pjm5", latency=600_000)'):
        started = under_way(kernel, call)
        manager.interrupt_kernel()
        # A kernel that was slow to start has answered several greetings first.
        while (reply := client.get_shell_msg(timeout=60))["msg_type"] != "execute_reply":
            pass
        assert reply["content"]["ename"] == "KeyboardInterrupt"
        assert not alive(started)
    again = client.execute('assert run("pjm5", "exact").status == "safe"', reply=True, timeout=120)
    assert again["content"]["status"] == "ok"


@pytest.mark.slow
def test_a_killed_kernel_leaves_no_process(kernel):
    started = under_way(kernel, 'run("pjm5", "exact", latency=600_000)')
    psutil.Process(kernel[0].provisioner.pid).kill()
    wait_for(lambda: not alive(started), seconds=30)

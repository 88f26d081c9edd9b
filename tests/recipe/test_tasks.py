import pytest

from icefall_ts.errors import InputError
from icefall_ts.recipe.runner import tasks as runner
from icefall_ts.recipe.runner.tasks import Task, locked, run_tasks, with_prerequisites
from icefall_ts.recipe.runner.workers import jobs_of_the_task, workers


def write(folder, number):
    (folder / "out").write_text(str(abs(number)))


def add(folder, parts):
    (folder / "out").write_text(str(sum(int(part.read_text()) for part in parts)))


def count_attempts(folder, needed):
    (folder / f"attempt-{len(list(folder.glob('attempt-*')))}").touch()
    if len(list(folder.glob("attempt-*"))) < needed:
        (folder / ".partial-0123-out").touch()
        raise OSError("No space left on device")


def plan(root, a=1, b=2):
    return [
        Task(2, root / "sum", add, {"parts": [root / "a/out", root / "b/out"]}),
        Task(2, root / "copy", add, {"parts": [root / "b/out"]}),
        Task(1, root / "a", write, {"number": a}),
        Task(1, root / "b", write, {"number": b}),
    ]


def rerun(root, **numbers):
    return {task.folder.name for task in run_tasks(root, plan(root, **numbers))}


def test_a_change_reruns_just_what_depends_on_it(tmp_path):
    assert rerun(tmp_path) == {"a", "b", "sum", "copy"}
    assert rerun(tmp_path) == set()
    assert rerun(tmp_path, a=5) == {"a", "sum"}
    assert (tmp_path / "sum/out").read_text() == "7"
    assert rerun(tmp_path, a=-5) == {"a"}  # Its output is the same as before.


@pytest.mark.parametrize("damaged", ["a/out", "a/stamp.json"])
def test_damaged_results_are_made_again(tmp_path, damaged):
    rerun(tmp_path)
    (tmp_path / damaged).write_text("")
    assert rerun(tmp_path) == {"a"}


def test_a_moved_experiment_is_still_current(tmp_path):
    rerun(tmp_path / "here")
    assert rerun((tmp_path / "here").rename(tmp_path / "there")) == set()


def test_a_file_outside_the_experiment_is_an_input(tmp_path):
    root, source = tmp_path / "exp", tmp_path / "source"
    tasks = [Task(1, root / "copy", add, {"parts": [source]})]
    for number in ("1", "22"):
        source.write_text(number)
        assert run_tasks(root, tasks) == tasks
        assert (root / "copy/out").read_text() == number
    assert run_tasks(root, tasks) == []


def test_an_unfinished_task_resumes_only_under_the_same_settings(tmp_path):
    def attempt(needed):
        run_tasks(tmp_path, [Task(1, tmp_path / "t", count_attempts, {"needed": needed})])

    for needed in (9, 2):
        with pytest.raises(OSError, match="No space"):
            attempt(needed)
    attempt(2)
    left = {path.name for path in (tmp_path / "t").iterdir()}
    assert left == {"attempt-0", "attempt-1", "stamp.json"}


def test_stages_before_the_first_must_be_current(tmp_path):
    rerun(tmp_path)
    assert run_tasks(tmp_path, plan(tmp_path), first_stage=2) == []
    with pytest.raises(InputError, match="start from --stage 1"):
        run_tasks(tmp_path, plan(tmp_path, a=3), first_stage=2)


def test_a_summary_does_not_outlive_what_it_sums_up(tmp_path):
    rerun(tmp_path)
    (summary := tmp_path / "results.json").touch()
    run_tasks(tmp_path, plan(tmp_path), outdates=[summary])
    assert summary.exists()
    run_tasks(tmp_path, plan(tmp_path, a=3), outdates=[summary])
    assert not summary.exists()


def test_a_users_own_folder_is_not_emptied(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="move them"):
        rerun(tmp_path)
    assert (tmp_path / "a/notes.txt").read_text() == "mine"


def test_prerequisites_follow_the_files(tmp_path):
    tasks = plan(tmp_path)
    assert with_prerequisites([tasks[1]], tasks) == [tasks[1], tasks[3]]


def test_one_run_at_a_time(tmp_path):
    with locked(tmp_path), pytest.raises(InputError, match="another run"), locked(tmp_path):
        pass
    with locked(tmp_path):
        assert rerun(tmp_path)


def train(folder, settings):
    (folder / "model.pt").write_text(str(settings))


def test_an_outdated_model_is_set_aside_and_the_cause_is_named(tmp_path, caplog):
    def run(epochs):
        given = {"settings": {"training": {"epochs": epochs}}}
        return run_tasks(tmp_path, [Task(1, tmp_path / "models/a", train, given)])

    assert run(1) and not run(1) and run(2) and run(3)
    assert "since settings.training.epochs changed" in caplog.text
    kept = [path.read_text() for path in sorted(tmp_path.glob("outdated/*/models/a/model.pt"))]
    assert kept == [str({"training": {"epochs": epochs}}) for epochs in (1, 2)]


def test_a_users_file_in_an_outdated_folder_is_kept(tmp_path):
    rerun(tmp_path)
    (tmp_path / "a/notes.txt").write_text("mine")
    assert rerun(tmp_path, a=5) == {"a", "sum"}
    assert (tmp_path / "outdated/1/a/notes.txt").read_text() == "mine"
    assert not (tmp_path / "outdated/1/sum").exists()


@pytest.mark.parametrize("kind", ["hidden", "nested", "link", "edited"])
def test_every_kind_of_a_users_file_is_kept(tmp_path, kind):
    rerun(tmp_path)
    name = {"hidden": ".notes", "nested": "b/stamp.json", "link": "link", "edited": "out"}[kind]
    (path := tmp_path / "a" / name).parent.mkdir(exist_ok=True)
    if kind == "link":
        path.symlink_to(tmp_path / "elsewhere")
    path.write_text("mine")
    rerun(tmp_path, a=5)
    assert (tmp_path / "outdated/1/a" / name).read_text() == "mine"


@pytest.mark.parametrize("resumes_first", [False, True])
def test_a_users_file_in_an_unfinished_folder_is_kept(tmp_path, resumes_first):
    def attempt(needed):
        run_tasks(tmp_path, [Task(1, tmp_path / "t", count_attempts, {"needed": needed})])

    with pytest.raises(OSError, match="No space"):
        attempt(2)
    (tmp_path / "t/notes.txt").write_text("mine")
    if resumes_first:
        attempt(2)
    attempt(1)
    assert (tmp_path / "outdated/1/t/notes.txt").read_text() == "mine"


def test_a_log_that_grows_beside_a_model_retrains_nothing(tmp_path):
    def train_with_a_log(folder):
        train(folder, {})
        (folder / "train.log").write_text("epoch 1")

    tasks = [Task(1, tmp_path / "a", train_with_a_log, {})]
    assert run_tasks(tmp_path, tasks)
    (tmp_path / "a/train.log").write_text("epoch 1, done")
    assert not run_tasks(tmp_path, tasks)


def note_jobs(folder):
    (folder / "out").write_text(str(jobs_of_the_task()))


@pytest.mark.parametrize(("names", "share"), [("a", "4"), ("ab", "2"), ("abcde", "1")])
def test_tasks_of_one_kind_divide_the_jobs(tmp_path, monkeypatch, names, share):
    monkeypatch.setattr(runner, "workers", lambda jobs, threads: workers(1, threads))
    run_tasks(tmp_path, [Task(1, tmp_path / name, note_jobs, {}) for name in names], jobs=4)
    assert {(tmp_path / name / "out").read_text() for name in names} == {share}

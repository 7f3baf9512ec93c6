import runpy

from helpers import ROOT


def run(name, *arguments):
    return list(runpy.run_path(str(ROOT / "examples" / name))["main"](*arguments).values())


def test_trained_encoders_beat_their_start_and_the_best_of_them():
    untrained, best_single, fused = run("train_encoders.py")
    assert fused > max(untrained, best_single) + 0.1


def test_features_and_experts(data):
    experts, together = run("features_and_experts.py", data)
    assert together > experts - 0.02 > 0.45


def test_the_student_learns_the_teachers_consensus():
    untrained, trained = run("distil_teachers.py")
    assert untrained < 0.7 < 0.9 < trained

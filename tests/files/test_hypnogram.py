import numpy as np
import pytest

from rtspindle import Hypnogram, UserError, detect
from tests.helpers import noise

N2_FROM_30_TO_90 = [(30, True), (90, False)]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("W\nN2\nN3\nREM\n", {}),
        ("Stage\nwake\nSleep stage 2\nS4\nN1\n", {}),
        ("[hypnogram]\n5\n5\n2\n1\n0\n1\n4\n", {"epoch_s": 15, "nrem": (0, 1, 2)}),
        ("onset;stage\n0;W\n20,0;N2\n80;?\n", {"offset_s": 10}),
        ("time,stage\n0,5.0\n30,2.0\n90,4.0\n", {"nrem": ("2",)}),
        ("onset\tduration\ttrial_type\n30\t30\tN2\n60\t30\tN3\n200\t30\tR\n", {}),
        ("start,end,stage\n30,90,NREM\n", {}),
        ("epoch,stage\n1,W\n2,N2\n3,N2\n", {}),
        ("L\nN2\nN3\n", {"nrem": "N2,N3"}),
        ("epoch,onset,stage\n1,0,W\n2,30,N2\n3,60,N2\n", {}),
        ("1,W\n2,N2\n3,N2\n", {"epoch_s": 30}),
        ("onset (min),stage\n0,W\n0.5,N2\n1.5,W\n", {"nrem": "N2"}),
        ("Epoch,Stage\n2,N2\n3,N2\n4,W\n", {}),
        ("stage\nW\n\nN2\nN2\nN2\nN2\n\n", {"epoch_s": 15}),
        ("Night 1\n\nStage,Scorer,Duration_ms,Start\nN2,AB,60000,30\n", {}),
        ("Epoch\tTime\tStage\n1\t23:00:00\tW\n2\t23:00:30\tN2\n3\t23:01:00\tN3\n", {}),
        ("stage,duration\nW,30\nN2,60\n", {}),
        ("# onset stage\n0 Sleep stage W\n30 Sleep stage 2\n90 Sleep stage R\n", {}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_layout_gives_the_same_stretch(tmp_path, content, options, encoding):
    (path := tmp_path / "stages.txt").write_text(content, encoding=encoding, newline="\r\n")
    assert Hypnogram(path, **options).changes() == N2_FROM_30_TO_90


def test_edf_annotations_are_read(data):
    changes = Hypnogram(data / "formats/edf/SC4001EC-Hypnogram.edf").changes()
    assert changes[0] == (30750, True)
    assert [nrem for _, nrem in changes] == [True, False] * (len(changes) // 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("0\n2\n3\n", {}, "differ between labs: 0, 2, 3.*--nrem"),
        ("W\nN2\nN2x\n", {}, "n2x"),
        ("W\nN2\n", {"nrem": (7,)}, "none of the --nrem stages"),
        ("0,W\n30,N2\n", {"epoch_s": 30}, "no effect"),
        ("L\nL\nW\nN2\n", {}, "differ between labs: l"),
        ("1,W\n2,W\n3,N2\n", {}, "epoch numbers or seconds"),
        ("1,0,W\n2,30,W\n3,60,N2\n", {}, "epoch numbers or seconds"),
        ("0,30,W\n30,60,N2\n60,90,N2\n90,120,W\n", {}, "overlap"),
        ("onset (samples),stage\n0,W\n6000,N2\n", {}, "in seconds"),
        ("stage A,stage B\nW,N2\n", {}, "could be the stage"),
        ("W\nN2\n", {"epoch_s": 0}, "--epoch must be above 0"),
        ("W\nN2\n", {"offset_s": 1e308}, "--offset must be"),
        ("30,W\n0,N2\n", {}, "run backwards"),
        ("0,W\n23:10:00,N2\n", {}, "line 2.*in seconds"),
    ],
)
def test_nothing_is_guessed(tmp_path, content, options, message):
    (path := tmp_path / "stages.txt").write_text(content)
    with pytest.raises(UserError, match=message):
        Hypnogram(path, **options).changes()


@pytest.mark.parametrize("nrem", ["N2,N3", (2, 3)])
def test_the_usual_names_find_the_older_stages(data, nrem):
    path = data / "formats/edf/SC4001EC-Hypnogram.edf"
    assert Hypnogram(path, nrem=nrem).changes() == Hypnogram(path).changes()


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        ("0\n2\n3\n5\n", {"nrem": "2,N3,7"}, "no stage N3, 7"),
        ("0\n2\n3\n5\n", {"nrem": 2}, "Not NREM: 0, 3, 5"),
        ("W\n\nN2\nW\n", {}, "unscored epoch"),
        ("N2\n" * 24, {}, "runs to 720 s, but the recording to 120 s"),
        ("N2\n" * 4, {"epoch_s": np.int64(5), "offset_s": np.float32(1)}, "runs to 21 s"),
    ],
)
def test_what_is_doubtful_is_noted_in_the_run(tmp_path, content, options, note):
    (path := tmp_path / "stages.txt").write_text(content)
    run = detect(noise(120), rate_hz=200, hypnogram=Hypnogram(path, **options))
    assert note in " ".join(run.info["notes"])


def test_a_hypnogram_that_fits_gets_no_note(tmp_path):
    (path := tmp_path / "stages.txt").write_text("W\nN2\nN3\nR\n")
    assert Hypnogram(path).read().notes(125) == []

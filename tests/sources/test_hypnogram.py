import pytest

from rtspindle import Hypnogram, UserError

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
        ("30,W\n0,N2\n", {}, "run backwards"),
        ("0,W\n23:10:00,N2\n", {}, "line 2.*in seconds"),
    ],
)
def test_nothing_is_guessed(tmp_path, content, options, message):
    (path := tmp_path / "stages.txt").write_text(content)
    with pytest.raises(UserError, match=message):
        Hypnogram(path, **options).changes()

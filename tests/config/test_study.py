import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import Engine, UserError, load_config
from rtspindle.config.load import validate
from rtspindle.wav import Wav
from tests.helpers import write_tone

HEAD = 'profile = "telemetry"\n[protocol]\nextends = "spindle"\n'
BLOCK = '[[protocol.blocks]]\nextends = "spindle"\nduration_s = 9\n'
BELL = '[[protocol.stimuli]]\nname = "bell"\nwav = "{}"\n'


@pytest.fixture
def study(tmp_path):
    (folder := tmp_path / "lab").mkdir()
    write_tone(folder / "bell.wav", 1.5, silence_s=0.03)
    write_tone(folder / "mute.wav", size=0)
    write_tone(folder / "surround.wav", hz=(1,) * 6)
    write_tone(folder / "hot.wav", size=30000)
    (folder / "text.wav").write_text("ID3 is no WAV")
    (folder / "half.wav").write_bytes((folder / "bell.wav").read_bytes()[:9000])

    def study(text, name="study.toml"):
        (folder / name).write_text(text, encoding="utf-8")
        return folder / name

    return study


def test_one_file_has_the_profile_and_protocol_and_flags_go_before_it(study):
    path = study(HEAD + "refractory_s = 7\n[outputs.sound]\n")
    config = load_config(files=path)
    assert (config.profile, config.protocol.name, config.outputs.deliver) == (
        "telemetry",
        "spindle",
        True,
    )
    config = load_config("scalp-eeg", protocol="ngo2013", files=path)
    assert (config.profile, config.protocol.cue, config.protocol.refractory_s) == (
        "scalp-eeg",
        "trough",
        7,
    )


@pytest.mark.parametrize("by", ["file", "protocol", "extends"])
def test_a_sound_is_found_beside_the_file_that_names_it_and_measured_once(study, by):
    own = study(
        'extends = "spindle"\n' + BELL.format("bell.wav").replace("protocol.", ""), "own.toml"
    )
    text = HEAD + BELL.format("bell.wav") if by == "file" else HEAD.replace("spindle", "own.toml")
    config = load_config(protocol=own) if by == "protocol" else load_config(files=study(text))
    (bell,) = config.protocol.stimuli
    assert (bell.duration_s, bell.silence_s) == pytest.approx((1.53, 0.03))
    own.with_name("bell.wav").unlink()
    assert validate(config.model_dump(mode="json")) == config
    assert '"bell" starts with 30 ms of silence' in " ".join(Engine(config, 500, ["A"]).notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BELL.format("absent.wav"), r'"bell": Cannot read the sound .*absent.wav: No such file'),
        (BELL.format("text.wav"), "text.wav as a WAV file"),
        (BELL.format("half.wav"), "shorter than its header says"),
        (BELL.format("mute.wav"), "only silence"),
        (BELL.format("hot.wav"), "Scale it"),
        (BELL.format(r"sounds\rising.wav"), "Write it with /"),
        (BELL.format(r"C:\Users\bell.wav"), "in single quotes"),
        ("[protocol]", "only once"),
        (BELL.format("surround.wav"), "has 6 tracks"),
        (BELL.format("bell.wav") * 2, 'two stimuli are named "bell"'),
        (BELL.format("bell.wav") + "duration_s = 1", "plays its sound to the end"),
        (BELL.format("bell.wav") + "cod = 1", 'Did you mean "code"'),
        (BELL.format("bell.wav") + r"message = 'a\q'", "after a backslash"),
        ("train.pulses = 2\n" + BELL.format("bell.wav"), "over the longest stimulus"),
        ("conditions.uncued_share = 0.5\n" + BELL.format("bell.wav"), "some cued"),
        ('[protocol.stimuli]\nname = "bell"', r"Start each of them with \[\[protocol.stimuli\]\]"),
        ("level.start_db = 10", "needs protocol.level.ceiling"),
        ("level = { start_db = 10, ceiling = 0.1 }", "rtspindle hearing"),
        ('cue = "spindle_end"\ndelay_s = 1\nafter_spindle_s = 2', "of its own spindle"),
        (BLOCK + BLOCK + "delay_s = 1", 'two different blocks are named "spindle"'),
        ("min_channels = 2", "protocol.channels has only 1"),
        ('[[protocol.blocks]]\nname = "a"', "protocol.blocks.0.duration_s needs a value"),
        ("[outputs.serial]\nbaud = 9600", "outputs.serial.port needs a value"),
        ('[outputs]\nlog = "a"\nmarker = "a"', "a sham would fire"),
        ("[montage.weights]\nsum = { A = 1, B = -1 }", 'no channel "B"'),
    ],
)
def test_a_mistake_in_a_study_is_named(study, text, message):
    with pytest.raises(UserError, match=message):
        Engine(load_config(files=study(HEAD + text)), 500, ["A"])


@given(st.integers(0, 70), st.binary(min_size=1, max_size=4))
def test_a_damaged_sound_is_read_or_refused_but_never_crashes(tmp_path, at, damage):
    content = bytearray(write_tone(tmp_path / "a.wav", 0.01).read_bytes())
    content[at : at + len(damage)] = damage
    try:
        sound = Wav.parse(bytes(content), "a.wav")
    except UserError as error:
        said = str(error)
    else:
        said = "a.wav" if abs(sound.ears).max() <= 1 else ""
    assert "a.wav" in said

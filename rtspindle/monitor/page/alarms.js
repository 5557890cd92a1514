// Trouble: a banner, the tab's title, and a sound for those who want one.
import { byId, element } from "./text.js";

const BETWEEN_BEEPS_S = 2;
const BEEP_S = 0.4;

let audio = null;
let nextBeepS = 0;
let shown = "";

byId("sound").onchange = ({ target }) => {
  audio ??= new AudioContext(); // a browser allows this only after a click
  if (target.checked) beep();
};

export function showAlarms(alarms) {
  if (alarms.join() !== shown) {
    shown = alarms.join();
    byId("alarms").replaceChildren(...alarms.map(banner));
    document.body.classList.toggle("alarmed", alarms.length > 0);
    document.title = alarms.length ? "⚠ ALARM · rtspindle" : "rtspindle";
  }
  if (alarms.length && byId("sound").checked && audio.currentTime >= nextBeepS) beep();
}

// An alarm ends with its place in the manual, of which the monitor serves a copy.
function banner(alarm) {
  const [, text, section] = alarm.match(/^(.*?)(?: See docs\/alarms\.md(#[a-z-]+))?$/s);
  const [whole, link] = [element("div", "", `${text} `), element("a", "", "What to do")];
  Object.assign(link, { href: `alarms.html${section ?? ""}`, target: "_blank" });
  whole.append(link);
  return whole;
}

function beep() {
  const [tone, volume] = [new OscillatorNode(audio, { frequency: 880 }), new GainNode(audio)];
  volume.gain.setValueAtTime(0.3, audio.currentTime);
  volume.gain.exponentialRampToValueAtTime(0.001, audio.currentTime + BEEP_S);
  tone.connect(volume).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + BEEP_S);
  nextBeepS = audio.currentTime + BETWEEN_BEEPS_S;
}

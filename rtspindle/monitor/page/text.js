// Names, colours and elements. All text goes in as text, never as markup.

// Blue, orange and purple stay apart in colour-blindness, and each kind has a shape or dash too.
export const KINDS = {
  spindle: { name: "Spindle", colour: "#5ab4ec", glyph: "●", dash: [], key: "──" },
  downstate: { name: "Downstate", colour: "#e8a33d", glyph: "▼", dash: [7, 3], key: "– –" },
  theta_burst: { name: "Theta burst", colour: "#35c29a", glyph: "◆", dash: [2, 3], key: "····" },
  pulse: { name: "Pulse", colour: "#e8e8dc", fill: "#e8e8dc40", key: "◢" },
};

export const STATES = {
  nrem: { name: "NREM", colour: "#2f6fb0" },
  not_nrem: { name: "Not NREM", colour: "#3a404a" },
  warmup: { name: "Warm-up", colour: "#8b93a0" },
  artifact: { name: "Artifact", colour: "#d9c35a" },
  gap: { name: "Gap", colour: "#b8480f" },
};

// A hypnogram's rows, from the top down.
export const STAGES = {
  wake: { name: "Wake", colour: "#c9ced6", row: 0 },
  rem: { name: "REM", colour: "#d98cc4", row: 1 },
  n2: { name: "N2", colour: "#8fc1ee", row: 2 },
  nrem: { name: "NREM", colour: "#8fc1ee", row: 2 },
  n3: { name: "N3", colour: "#7d7df0", row: 3 },
};

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

export function row(name, value, className = "") {
  return element("div", `row ${className}`, element("span", "", name), element("b", "", value));
}

export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function legendItem(glyph, colour, name) {
  const key = element("b", "", glyph);
  key.style.color = colour;
  return element("span", "", key, name);
}

export function clockText(timeS) {
  const whole = Math.floor(timeS);
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two(whole / 60)}:${two(whole)}`;
}

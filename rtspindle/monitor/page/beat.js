// A browser slows the timers of a hidden tab to one a minute, but not a worker's. Alarms cannot wait.
setInterval(() => postMessage(null), 200);

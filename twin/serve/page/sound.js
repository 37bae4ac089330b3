// The chest and receiver audio loop simultaneously, and the switch selects which one is unmuted.

import { $, formatNumber } from "./dom.js";

const SIDES = ["chest", "receiver"];
const FADE_S = 0.01;
const WAVEFORM_COLUMNS = 1000;
let context, playback, latest;
let [buffers, side, positionS] = [{}, "receiver", 0];

const getDurationS = () => Math.min(...Object.values(buffers).map((buffer) => buffer.duration));
const getPositionS = () => (playback ? (context.currentTime - playback.startS) % playback.durationS : positionS);

function stopPlayback() {
  positionS = getPositionS();
  for (const { source, gain } of Object.values(playback?.voices ?? {})) {
    gain.gain.setTargetAtTime(0, context.currentTime, FADE_S);
    source.stop(context.currentTime + 10 * FADE_S);
  }
  playback = null;
}

function startPlayback() {
  if (!Object.keys(buffers).length) return;
  context ??= new AudioContext();
  context.resume();
  positionS %= getDurationS();
  playback = { voices: {}, startS: context.currentTime - positionS, durationS: getDurationS() };
  for (const [name, buffer] of Object.entries(buffers)) {
    const source = new AudioBufferSourceNode(context, { buffer, loop: true, loopEnd: getDurationS() });
    const gain = new GainNode(context, { gain: 0 });
    source.connect(gain).connect(context.destination);
    source.start(context.currentTime, positionS);
    playback.voices[name] = { source, gain };
  }
}

function updateCursor() {
  $("#wave i").style.left = `${(100 * getPositionS()) / getDurationS() || 0}%`;
  if (playback) updateCursor.frame = requestAnimationFrame(updateCursor);
}

function renderPlayer() {
  for (const [name, { gain }] of Object.entries(playback?.voices ?? {})) {
    gain.gain.setTargetAtTime(name === side ? 1 : 0, context.currentTime, FADE_S);
  }
  for (const button of document.querySelectorAll("[data-side]")) button.ariaPressed = button.dataset.side === side;
  $("#play").textContent = playback ? "Pause" : "Play";
  $("#sound-note").textContent = buffers[side]
    ? `${formatNumber(getDurationS(), 2)} s from ${formatNumber(latest.start_s)} s on, each side at the same peak level. Use headphones.`
    : `There is only silence at the ${side}.`;
  const samples = buffers[side]?.getChannelData(0).subarray(0, getDurationS() * buffers[side].sampleRate) ?? [];
  const strokes = Array.from({ length: samples.length && WAVEFORM_COLUMNS }, (_, column) => {
    const part = samples.subarray((column * samples.length) / WAVEFORM_COLUMNS, ((column + 1) * samples.length) / WAVEFORM_COLUMNS + 1);
    return `L${column} ${-Math.max(...part).toFixed(3)}V${-Math.min(...part).toFixed(3)}`;
  });
  $("#wave path").setAttribute("d", `M0 0${strokes.join("")}`);
  cancelAnimationFrame(updateCursor.frame);
  updateCursor();
}

// New audio resumes at the current playback position.
export async function showSound(message) {
  latest = message;
  const decoder = new OfflineAudioContext(1, 1, 48000);
  const decoded = {};
  for (const name of SIDES.filter((candidate) => message[candidate])) {
    const bytes = Uint8Array.from(atob(message[name].split(",")[1]), (character) => character.charCodeAt(0));
    decoded[name] = await decoder.decodeAudioData(bytes.buffer);
  }
  if (latest !== message) return;
  const wasPlaying = playback;
  stopPlayback();
  buffers = decoded;
  if (wasPlaying) startPlayback();
  $("#sound").hidden = !Object.keys(buffers).length;
  $("#sound").classList.remove("stale");
  renderPlayer();
}

export function startSound() {
  $("#play").onclick = () => (playback ? stopPlayback() : startPlayback(), renderPlayer());
  for (const button of document.querySelectorAll("[data-side]")) {
    button.onclick = () => ((side = button.dataset.side), renderPlayer());
  }
  $("#wave").onclick = ({ clientX }) => {
    const { left, width } = $("#wave").getBoundingClientRect();
    stopPlayback();
    positionS = (getDurationS() * (clientX - left)) / width;
    startPlayback();
    renderPlayer();
  };
}

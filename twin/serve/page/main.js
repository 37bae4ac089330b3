// Connects the page to the server, which stores the design, so that it survives a reload.

import { showForm, showControlError, startControls } from "./controls.js";
import { $, html } from "./dom.js";
import { showResults, startResults } from "./results.js";
import { showSound, startSound } from "./sound.js";

const STATE_LABELS = { running: "Running", listening: "Sound and remedies", ready: "Up to date", error: "Error" };
const socket = new WebSocket(`ws://${location.host}/live?token=${encodeURIComponent(location.hash.slice(1))}`);
const pendingRequests = [];
let form, status, rejection, handledMessage, isAwaiting;

// One request is in flight at a time. Consecutive queued values for the same keys, as from a slider, are coalesced.
function request(next) {
  const last = pendingRequests.at(-1);
  const sameKeys = last?.values && next.values && `${Object.keys(last.values)}` === `${Object.keys(next.values)}`;
  pendingRequests.splice(pendingRequests.length - (sameKeys ? 1 : 0), 1, next);
  sendNext();
}

function sendNext() {
  if (isAwaiting || !pendingRequests.length || socket.readyState !== WebSocket.OPEN) return;
  isAwaiting = true;
  socket.send(JSON.stringify(pendingRequests.shift()));
}

function handleReply(rejectionMessage = null) {
  [isAwaiting, rejection] = [false, rejectionMessage];
  sendNext();
  if (form) showForm(form, !isAwaiting);
  showError();
}

function showError() {
  const message = rejection ?? status?.message;
  const staleNote = status?.message && !$("#results").hidden && "The results below are those of the last design that ran.";
  $("#error").hidden = !message;
  $("#error").replaceChildren(html("pre", {}, message), html("small", {}, staleNote));
  $("#waiting").hidden = Boolean(message) || !$("#results").hidden;
  // An error can require a key that has no control yet, such as an ADC for an analog microphone.
  const missingKey = showControlError(message);
  if (missingKey && !rejection && handledMessage !== message) (handledMessage = message), request({ type: "add", key: missingKey });
}

const HANDLERS = {
  form(message) {
    showForm((form = message), !isAwaiting);
    document.title = `${form.name} · twin serve`;
    $("#name").textContent = form.name;
    $("#description").textContent = [form.firmware, form.description].filter(Boolean).join(" · ");
    $("#reset").disabled = !Object.keys(form.changes).length;
  },
  status(message) {
    status = message;
    document.body.dataset.state = status.state;
    $("#status").textContent = status.compiling ? "Compiling, once" : STATE_LABELS[status.state];
    $("#progress").style.width = `${100 * (status.fraction ?? 0)}%`;
    $("#save").disabled = status.state === "error";
    if (status.state === "running") (rejection = null), $("#sound").classList.add("stale");
    if (status.state === "ready" || status.state === "error") {
      $("#warnings").hidden = !status.warnings?.length;
      $("#warnings").textContent = status.warnings?.join("\n") ?? "";
    }
    showError();
  },
  figures: showResults,
  sound: showSound,
  accepted: () => handleReply(),
  rejected: ({ message }) => handleReply(message),
  saved({ path, text, run }) {
    $("#saved h2").textContent = `Saved ${path}`;
    $("#saved pre").textContent = text;
    $("#saved code").textContent = run;
    $("#saved").showModal();
    handleReply();
  },
};

socket.onmessage = ({ data }) => {
  const message = JSON.parse(data);
  HANDLERS[message.type](message);
};
socket.onclose = () => {
  const message = form
    ? "twin serve has stopped. Start it again, and open the address that it prints."
    : "This address is incomplete, or belongs to an earlier run. Open the one that twin serve printed.";
  HANDLERS.status({ state: "error", message });
  $("#status").textContent = "Not connected";
  $("aside").inert = $(".actions").inert = true;
};
addEventListener("hashchange", () => location.reload());

startControls(request);
startResults(request);
startSound();
$("#reset").onclick = () => request({ type: "reset" });
$("#pin").onclick = () => request({ type: $("#pin").ariaPressed === "true" ? "unpin" : "pin" });
$("#save").onclick = () => request({ type: "save" });
$("#saved button").onclick = () => $("#saved").close();

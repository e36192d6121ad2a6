// Asks the server for the board every two seconds, and draws it.

import { session, watchSession } from "./answers.js";
import { detailParts } from "./detail.js";
import { SIGNS, badge, badges, byId, draw, element, life, moment, why } from "./parts.js";

const EVERY_MS = 2000;
const MOST_LISTED = 200;

let view = ""; // until one is chosen, the server picks
let turn = 0;
let timer;
let lastGood;

function assetCard(row, isCurrent) {
  const heading = element("div", "heading", element("h3", "", row.asset), badges(row));
  const small = element("p", "quiet", [row.node, life(row)].filter(Boolean).join(" · "));
  const link = element("a", row.blind ? "card blind" : "card", heading, element("p", "", why(row)), small);
  link.href = `#${new URLSearchParams({ node: row.node, asset: row.asset })}`;
  link.setAttribute("aria-current", isCurrent);
  return element("li", "", link);
}

function nodeCard(node) {
  const heading = element("div", "heading", element("h3", "", `Node ${node.node}`), !node.online && badge("offline"));
  return element("li", node.online ? "card" : "card blind", heading, ...node.problems.map((text) => element("p", "quiet", text)));
}

// Nobody can have answered for a node that is offline.
const isUnanswered = (row) => row.blind === "offline" || (row.verdict !== "ok" ? !row.acknowledged : Boolean(row.blind));

function drawOverview({ assets, nodes, skipped, dropped, problems }, current) {
  const sought = byId("filter").value.trim().toLowerCase();
  const narrowed = byId("unanswered").checked;
  const found = assets.filter((row) => `${row.node}/${row.asset}`.toLowerCase().includes(sought) && (!narrowed || isUnanswered(row)));
  draw(byId("assets"), found.slice(0, MOST_LISTED).map((row) => {
    const isCurrent = row.node === current.node && row.asset === current.asset;
    return [[row, isCurrent], () => assetCard(row, isCurrent)];
  }));
  const empty = !assets.length ? "No asset has been heard from yet." : sought ? "No asset matches." : "Nothing is waiting for an answer.";
  byId("more").textContent = found.length > MOST_LISTED ? `These are the worst ${MOST_LISTED} of ${found.length}. Type a name to find another.` : found.length ? "" : empty;
  byId("waiting").textContent = `Only what nobody has answered (${assets.filter(isUnanswered).length})`;
  const troubled = nodes.filter((node) => !node.online || node.problems.length).slice(0, MOST_LISTED);
  draw(byId("nodes"), troubled.map((node) => [node, () => nodeCard(node)]));

  const is = (word, row) => row.blind === word || (row.verdict === word && !(row.blind && word === "ok"));
  const counts = Object.keys(SIGNS).map((word) => [word, assets.filter((row) => is(word, row)).length]).filter(([, count]) => count);
  draw(byId("counts"), counts.map((count) => [count, () => badge(...count)]));
  const notes = [`${nodes.filter((node) => node.online).length} of ${nodes.length} nodes online`, ...problems];
  if (skipped) notes.push(`${skipped} malformed messages skipped`);
  if (dropped) notes.push(`${dropped} messages left out for lack of room`);
  byId("notes").textContent = notes.join(" · ");
}

function warn(text) {
  byId("banner").textContent = text;
  byId("banner").hidden = !text;
  document.body.classList.toggle("lost", Boolean(text));
}

async function ask(path) {
  const answer = await fetch(path, { headers: session(), signal: AbortSignal.timeout(3 * EVERY_MS) });
  if (answer.status === 404) return null;
  return answer.json();
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  try {
    const overview = await ask("api/overview");
    const chosen = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
    const { node, asset } = (chosen.asset ? chosen : overview.assets[0]) ?? {};
    const detail = asset && (await ask(`api/asset?${new URLSearchParams({ node, asset, view })}`));
    if (mine !== turn) return;
    document.body.classList.toggle("chosen", Boolean(chosen.asset));
    byId("tools").hidden = !asset;
    [...byId("views").children].forEach((button, at) => button.setAttribute("aria-pressed", at === detail?.view));
    watchSession(overview.signed_in, refresh);
    drawOverview(overview, { node, asset });
    draw(byId("detail"), asset ? detailParts(detail, overview.answers) : []);
    warn(overview.broker && `NOT LIVE: no broker can be reached (${overview.broker}).`);
    lastGood = Date.now();
  } catch (error) {
    if (mine !== turn) return;
    console.warn(error);
    warn(`NOT LIVE: the dashboard's server does not answer.${lastGood ? ` This is how things stood at ${moment(lastGood)}.` : ""}`);
  }
  timer = setTimeout(refresh, EVERY_MS);
}

[...byId("views").children].forEach((button, at) =>
  button.addEventListener("click", () => {
    view = at;
    refresh();
  }),
);
for (const id of ["filter", "unanswered"]) byId(id).addEventListener("input", refresh);
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  refresh();
});
refresh();

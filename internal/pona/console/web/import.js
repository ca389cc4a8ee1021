// Importing sheets of places: a preview, and then exactly that.

import { get, post } from "./api.js";
import { empty, fill, h, heading, inPages, notice, pill, row, show, table } from "./dom.js";
import { site } from "./site.js";
import { count, date, sentence } from "./words.js";

const example = `place,bssid,address,floor,room
HQ,,"1619 Pine Street, Boulder, CO 80302",,
HQ,02:00:00:00:01:10,,3,301`;

export function importPage() {
  const work = h("div.stack"), revisions = h("div");
  const loadHistory = () => get("places/history").then(history => fill(revisions, drawHistory(history.revisions)), error => fill(revisions, notice("bad", sentence(error.message))));
  const draw = role => role && (role === "administrator" ? importForm(loadHistory) : h("div.card", empty("Importing needs an administrator's key", "You are signed in as a viewer.")));
  loadHistory();
  return {
    element: h("div", heading("Import locations", "Nothing changes until you have previewed and confirmed the import."),
      h("div.columns.wide", work, h("section.card", h("h2", "Latest changes"), revisions))),
    update: () => show(work, site.session?.role, draw),
  };
}

function importForm(imported) {
  const field = (label, control) => h("label", label, control);
  const files = h("input", { type: "file", id: "files", multiple: true, required: true, accept: ".csv,.tsv,.txt,.xlsx,.json" });
  const mappings = h("textarea", { rows: 2, placeholder: "AP MAC=bssid" });
  const outcome = h("div.stack", { id: "outcome", tabindex: -1 });
  const form = h("form.card.import", { onsubmit: preview, oninput: withdraw },
    field("CSV, TSV, .xlsx or JSON, in emsvc's layout or that of Teams, Cisco, RedSky or NetBox", files),
    h("label.check", h("input", { type: "checkbox", name: "replace", value: "true" }), "Remove every row that is not in these files"),
    h("details", h("summary", "More options, and an example"), h("div.options",
      field("Rows that conflict", h("select", { name: "duplicates" },
        h("option", { value: "refuse" }, "Refuse the import"), h("option", { value: "first" }, "Keep the first"), h("option", { value: "last" }, "Keep the last"))),
      field("Country, where a row has none", h("input", { name: "country", placeholder: "US" })),
      field("Code page, if not Unicode", h("input", { name: "encoding", placeholder: "windows-1250" })),
      field("Length of subnets that have none", h("input", { name: "subnet_length", type: "number", min: 1, max: 32, placeholder: "24" })),
      field("Headers to read as emsvc's columns, one on each line", mappings)), h("pre", example)),
    h("button.primary", "Preview the changes"));
  let round = 0;

  /** A preview is of the form as it was. */
  function withdraw() {
    round++;
    fill(outcome);
  }

  async function attempt(doing, action) {
    const own = ++round;
    fill(outcome, notice("plain", doing));
    const result = await action().catch(error => notice("bad",
      h("strong", error.status && error.status < 500 ? "Nothing was imported." : "That did not finish: see the latest changes."),
      h("ul", error.message.split("\n").map(line => h("li", line)))));
    if (own === round) fill(outcome, result).focus();
  }

  function preview(event) {
    event.preventDefault();
    attempt("Reading…", async () => {
      const query = new URLSearchParams(new FormData(form)), body = new FormData();
      for (const line of mappings.value.split("\n")) if (line.trim()) query.append("column", line.trim());
      // Copies, so that what is applied is what was read now, whatever becomes of the files.
      for (const file of files.files) body.append("file", new Blob([await file.arrayBuffer()]), file.name);
      const result = await post(`places/preview?${query}`, body);
      return drawPreview(result, () => attempt("Importing…", async () => {
        const done = await post(`places/import?${query}&digest=${result.digest}`, body).finally(imported);
        form.reset();
        return notice("good", h("strong", "Imported. "), `${tally(done)}. Calls use it from now on.`);
      }));
    });
  }
  return [form, outcome];
}

const tally = counts => ["added", "changed", "removed"].map(name => `${counts[name].toLocaleString()} ${name}`).join(", ");

function drawPreview(result, apply) {
  const columns = ["Change", "Key", "Details"], body = h("tbody"), total = result.added + result.changed + result.removed;
  const drawChange = ({ key, before, after }) => row(columns, [
    !before ? pill("good", "Added") : after ? pill("warn", "Changed") : pill("bad", "Removed"),
    [h("code", key), h("p.quiet", (after ?? before).source)],
    differences(before, after),
  ]);
  return h("section.card.flush",
    h("div.toolbar", h("div.grow", h("h2", total ? "This is what would change" : "Nothing would change"), h("p.quiet", `${tally(result)}, ${result.unchanged.toLocaleString()} unchanged`)),
      total > 0 && h("button.primary", { id: "apply", onclick: apply }, `Apply ${count(total, "change")}`)),
    result.notes?.map(note => notice("warn", `${note.what}: ${note.first}`, note.count > 1 && `, and ${note.count - 1} more`)),
    result.unlisted && notice("warn", `${count(result.unlisted, "change")} will be made too, but cannot be listed.`),
    total > 0 && [table(columns, body), inPages(body, result.changes, drawChange)]);
}

const fieldsOf = state => (state ? { ...state.location, within: state.within, numbers: state.numbers?.join(", "), description: state.description } : {});

/** Only the fields that differ. */
function differences(before, after) {
  const was = fieldsOf(before), is = fieldsOf(after), changed = before && after;
  return h("ul.differences", Object.keys({ ...was, ...is }).filter(name => was[name] !== is[name]).map(name => h("li",
    h("span.quiet", name.replaceAll("_", " ")), " ",
    changed ? [h("del", was[name] ?? "none"), " → ", h("ins", is[name] ?? "none")] : (is[name] ?? was[name]))));
}

function drawHistory(revisions) {
  if (!revisions.length) return h("p.quiet", "No location has been imported yet.");
  return h("ul.revisions", revisions.map(revision => h("li",
    h("strong", revision.user), h("p", tally(revision)), h("p.quiet", revision.command), h("p.quiet", date(revision.time)))));
}

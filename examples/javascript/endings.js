// The ways in which a piece, or the whole run, stops early.

/** Ends the piece with this report. */
export class Ending extends Error {
  constructor(ending, error, more = {}) {
    super(`${ending}: ${error}`);
    this.report = { ending, error, ...more };
  }
}

export const badInput = (error, more) => new Ending("bad_input", error, more);
export const unsupported = (what) =>
  new Ending("unsupported", `this program cannot honour ${what}`);

/** Carries a `Release` out of whatever was waiting. */
export class Released extends Error {
  constructor({ failure = "", ending = "finished", culprit = "" }) {
    super(failure || `the run ended as ${ending}${culprit && `, because of ${culprit}`}`);
    this.wentWell = failure === "" && ending === "finished";
  }
}

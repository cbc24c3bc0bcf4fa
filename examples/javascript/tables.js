// Plain CSV: UTF-8, commas, decimal points and exact headers. Other forms are refused.
import { existsSync, readFileSync, readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { parse } from "csv-parse/sync";
import { badInput, unsupported } from "./endings.js";

const REMARKS = ["note", "comment", "remark"];

/** A table that went unread would change the result unseen. */
export function refuseOtherTables(folder, known) {
  for (const file of existsSync(folder) ? readdirSync(folder) : []) {
    if (/\.(csv|xlsx?)$/i.test(file) && !known.includes(file)) throw unsupported(file);
  }
}

/** The rows. If `columns` is given, a value in any other column is refused. */
export function readTable(folder, file, columns) {
  const path = join(folder, file);
  if (!existsSync(path)) throw badInput(`${basename(folder)}/${file} is missing`);
  let records;
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(readFileSync(path));
    records = parse(text, { trim: true, skip_empty_lines: true, info: true });
  } catch (error) {
    throw unsupported(`the form of ${file}: ${error.message}`);
  }
  const header = records.shift()?.record ?? [];
  if (new Set(header).size < header.length) throw badInput(`${file} has a column twice`);
  return records.flatMap(({ record, info }) => {
    const cells = new Map(header.map((name, i) => [name, record[i]]).filter(([, cell]) => cell));
    for (const name of cells.keys()) {
      if (columns && !columns.includes(name) && !REMARKS.includes(name)) {
        throw unsupported(`the column ${name} of ${file}`);
      }
    }
    return cells.size ? [new Row(`${file}, row ${info.lines}`, cells)] : [];
  });
}

/** A cell that is asked for without a `fallback` must have a value. */
class Row {
  constructor(place, cells) {
    Object.assign(this, { place, cells });
  }

  fault(cause) {
    return badInput(`${this.place}: ${cause}`);
  }

  text(column, fallback) {
    const cell = this.cells.get(column);
    if (cell === undefined) return this.#absent(column, fallback);
    // flexrelay takes these for a spreadsheet's spelling of another name.
    if (/^-?\d+\.0+$|^'/.test(cell)) throw unsupported(`the name ${cell} in ${this.place}`);
    return cell;
  }

  number(column, fallback) {
    const cell = this.cells.get(column);
    if (cell === undefined) return this.#absent(column, fallback);
    if (/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(cell) && Math.abs(cell) <= 1e9) return +cell;
    throw this.fault(`${column} is ${cell}, which is no plain number within ±1e9`);
  }

  #absent(column, fallback) {
    if (fallback === undefined) throw this.fault(`${column} is missing`);
    return fallback;
  }
}

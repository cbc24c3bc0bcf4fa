// An FSP that bids its bids.csv as it stands.
import { main } from "./agent.js";
import { unsupported } from "./endings.js";
import { readTable, refuseOtherTables } from "./tables.js";

const COLUMNS = ["bid", "operator", "bus", "direction", "volume_mw", "price", "min_mw", "period"];

function readOffers(folder, scenario) {
  refuseOtherTables(folder, ["bids.csv"]);
  const periodsByName = new Map();
  return readTable(folder, "bids.csv", COLUMNS).map((row) => {
    const [operator, period] = [row.text("operator"), row.number("period", null)];
    const bid = {
      name: row.text("bid"),
      bus: row.text("bus"),
      direction: row.text("direction").toLowerCase(),
      volume_mw: row.number("volume_mw"),
      price: row.number("price"),
      min_mw: row.number("min_mw", 0),
    };
    if (!["tso", "dso"].includes(scenario.agents.get(operator)?.role)) {
      throw row.fault(`${operator} is no operator`);
    }
    if (!["up", "down"].includes(bid.direction)) throw row.fault("direction must be up or down");
    if (!(0 <= bid.min_mw && bid.min_mw <= bid.volume_mw)) {
      throw row.fault("volume_mw must be at least min_mw, and that at least 0");
    }
    if (period !== null && !(period % 1 === 0 && period >= 1 && period <= scenario.lastPeriod)) {
      throw row.fault(`there is no period ${period}`);
    }
    const taken = periodsByName.get(bid.name) ?? new Set();
    if (taken.has(period) || taken.has(null) || (period === null && taken.size > 0)) {
      throw row.fault(`${bid.name} is bid twice in a period`);
    }
    periodsByName.set(bid.name, taken.add(period));
    return { operator, period, bid };
  });
}

/** Only the FSP knows what it bid, so no one else can find an award that goes beyond it. */
function checkAwards(awards, bids, operator) {
  const left = new Map(bids.map((bid) => [bid.name, bid.volume_mw]));
  for (const { bid, mw } of awards) {
    left.set(bid, (left.get(bid) ?? 0) - mw);
    if (left.get(bid) < -1e-6) throw new Error(`${operator} awarded more of ${bid} than was bid`);
  }
}

await main("fsp", ({ scenario, folder }) => {
  const offers = readOffers(folder, scenario);
  const partners = [...new Set(offers.map((offer) => offer.operator))];
  const bidsTo = (operator, period) =>
    offers
      .filter((o) => o.operator === operator && (o.period ?? period) === period)
      .map((o) => o.bid);

  return {
    hello: { partners },

    // The other options, `ac_check` and other FSPs' links concern only the operators.
    accept({ options: { bidding = "same" } }) {
      if (bidding !== "same") throw unsupported(`the option bidding = ${bidding}`);
    },

    async play(mailbox, periods) {
      for (const operator of partners) {
        const messages = periods.map((period) => ({ bids: bidsTo(operator, period) }));
        mailbox.send(operator, "Bids", periods, messages);
      }
      const reports = [];
      for (const period of periods) {
        const report = { awards: {}, rejected: {} };
        for (const operator of partners) {
          const { awards, rejected = [] } = await mailbox.read(operator, "Awards", period);
          checkAwards(awards, bidsTo(operator, period), operator);
          report.awards[operator] = awards;
          if (rejected.length) report.rejected[operator] = rejected;
        }
        reports.push(report);
      }
      return reports;
    },
  };
});

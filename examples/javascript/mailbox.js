// One piece's market messages, put in order and sorted by sender and period.
import { Ending, Released, unsupported } from "./endings.js";

const ROUNDLESS = [
  ...["BoundaryEquivalent", "TrueFlows", "MeteredFlow", "MeteredDraw"],
  ...["PortResponse", "PortState"],
];

export class Mailbox {
  #peers = new Map();
  #round = 0;

  constructor(session, scenario, name) {
    Object.assign(this, { session, scenario, name });
  }

  /** Sends one message for each of the periods. */
  send(receiver, type, periods, messages) {
    const isOperator = (name) => this.scenario.agents.get(name).role !== "fsp";
    const counts = isOperator(this.name) && isOperator(receiver) && !ROUNDLESS.includes(type);
    this.session.send({
      frame: "Envelope",
      sender: this.name,
      receiver,
      type,
      round: this.#round + (counts ? 1 : 0),
      number: this.#peer(receiver).sent++,
      ...(this.scenario.lastPeriod === 1 ? { body: messages[0] } : { periods, body: messages }),
    });
  }

  /** The sender's next message for this period, which must be of this type. */
  async read(sender, type, period) {
    const peer = this.#peer(sender);
    while (!peer.unread.get(period)?.length) {
      if (peer.next >= peer.goneAfter) throw new Ending("abandoned", `${sender} is gone`);
      const frame = await this.session.receive();
      if (frame.frame === "Release") throw new Released(frame);
      else if (frame.frame === "Gone") this.#peer(frame.name).goneAfter = frame.sent;
      else if (frame.frame === "Envelope") this.#sort(frame);
      else throw new Error(`a ${frame.frame} came in the middle of a piece`);
    }
    const message = peer.unread.get(period).shift();
    if (message.type !== type)
      throw unsupported(`${sender}'s ${message.type}, in place of ${type}`);
    this.#round = Math.max(this.#round, message.round);
    return message.body;
  }

  #sort(envelope) {
    const peer = this.#peer(envelope.sender);
    if (envelope.number >= peer.next) peer.early.set(envelope.number, envelope);
    for (; peer.early.has(peer.next); peer.early.delete(peer.next++)) {
      const { type, round, periods = [], body } = peer.early.get(peer.next);
      const parts = periods.length ? periods.map((period, i) => [period, body[i]]) : [[1, body]];
      for (const [period, body] of parts) {
        // `repeated` counts from the message before, which in stages is not the period before.
        if (type === "Bids") {
          body.bids = peer.bids = [...peer.bids.slice(0, body.repeated?.[0] ?? 0), ...body.bids];
        }
        peer.unread.set(period, [...(peer.unread.get(period) ?? []), { type, round, body }]);
      }
    }
  }

  #peer(name) {
    if (!this.#peers.has(name)) {
      const [early, unread] = [new Map(), new Map()];
      this.#peers.set(name, { sent: 0, next: 0, goneAfter: Infinity, early, unread, bids: [] });
    }
    return this.#peers.get(name);
  }
}

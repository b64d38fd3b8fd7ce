#include "journal/records.hpp"

#include "storage/codec.hpp"

namespace troth::journal {

using storage::Decoder;
using storage::Encoder;

std::string encode(const Run& run) {
  Encoder out;
  out.choice(run.id).number(run.sites.size());
  for (const Site& site : run.sites)
    out.text(site.resource).text(site.server).text(site.history).number(site.since);
  if (!run.address.empty()) out.text(run.address);
  return out.take();
}

Run decode_run(std::string_view bytes) {
  Decoder in{bytes};
  Run run{RunId{in.number()}};
  for (std::uint64_t left = in.number(); left > 0; --left) {
    Site& site = run.sites.emplace_back();
    site.resource = in.text();
    site.server = in.text();
    site.history = in.text();
    site.since = in.number();
  }
  if (in.has_more()) {
    run.address = in.text();
    if (run.address.empty()) Decoder::refuse();
  }
  in.finish();
  return run;
}

std::string encode(const Decision& decision) {
  const TransactionId& id = decision.transaction;
  Encoder out;
  out.choice(id.run).number(id.sequence).text(id.label).text(decision.name);
  out.time(decision.decided_at);
  out.choice(decision.intent).choice(decision.hidden);
  out.choice(decision.stalled);
  out.number(decision.participants.size());
  for (const Participant& participant : decision.participants) {
    out.text(participant.resource).text(participant.server).text(participant.receipt);
    out.choice(participant.stage).choice(participant.ending);
  }
  // Release 1.0 refuses a record that goes on, and so never takes a vote for a missing decision.
  if (const auto& caller = decision.caller)
    out.text(caller->xid)
        .text(caller->application)
        .text(caller->root)
        .choice(caller->word)
        .choice(caller->is_informed);
  return out.take();
}

Decision decode_decision(std::string_view bytes) {
  Decoder in{bytes};
  Decision decision;
  decision.transaction = {RunId{in.number()}, in.number(), in.text()};
  decision.name = in.text();
  decision.decided_at = in.time();
  decision.intent = in.choice(Ending::rolled_back);
  decision.hidden = in.choice(true);
  decision.stalled = in.choice(true);
  for (std::uint64_t left = in.number(); left > 0; --left) {
    Participant& participant = decision.participants.emplace_back();
    participant.resource = in.text();
    participant.server = in.text();
    participant.receipt = in.text();
    participant.stage = in.choice(Stage::queue);
    participant.ending = in.choice(Ending::rolled_back);
  }
  if (in.has_more())
    decision.caller = {in.text(), in.text(), in.text(), in.choice(Ending::rolled_back), in.choice(true)};
  if (decision.is_a_vote() && !decision.caller) Decoder::refuse();
  in.finish();
  return decision;
}

std::string encode(const Intervention& intervention) {
  Encoder out;
  out.time(intervention.when);
  return out.text(intervention.who)
      .text(intervention.action)
      .text(intervention.transaction)
      .text(intervention.why)
      .take();
}

Intervention decode_intervention(std::string_view bytes) {
  Decoder in{bytes};
  Intervention intervention;
  intervention.when = in.time();
  for (std::string* field :
       {&intervention.who, &intervention.action, &intervention.transaction, &intervention.why})
    *field = in.text();
  in.finish();
  return intervention;
}

std::string encode(const Note& note) {
  const TransactionId& id = note.transaction;
  Encoder out;
  out.choice(id.run).number(id.sequence).text(id.label);
  out.text(note.resource).number(note.number).time(note.since);
  return out.text(note.content).text(note.obstacle).take();
}

Note decode_note(std::string_view bytes) {
  Decoder in{bytes};
  Note note{{RunId{in.number()}, in.number(), in.text()}, in.text(), in.number()};
  note.since = in.time();
  note.content = in.text();
  note.obstacle = in.text();
  in.finish();
  return note;
}

}  // namespace troth::journal

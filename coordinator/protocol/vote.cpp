#include "coordinator/protocol/vote.hpp"

#include <algorithm>

namespace troth::protocol {
namespace {

Ending word_in(const Decision& record) { return record.caller ? record.caller->word : Ending::unknown; }

}  // namespace

bool has_ended(const Decision& record) {
  return !record.is_a_vote() &&
         std::ranges::count(record.participants, Ending::unknown, &Participant::ending) == 0;
}

bool defies_caller(const Decision& record) {
  const Ending word = word_in(record);
  if (word == Ending::unknown) return false;
  return record.intent != word || std::ranges::any_of(record.participants, [&](const Participant& each) {
           return each.stage == Stage::database && each.ending != Ending::unknown && each.ending != word;
         });
}

bool is_owed_to_caller(const Decision& record) {
  if (!record.caller) return false;
  return record.caller->word == Ending::unknown || (defies_caller(record) && !record.caller->is_informed);
}

bool is_listed_to_caller(const Decision& record) {
  return is_owed_to_caller(record) || (word_in(record) == Ending::rolled_back && !ending_for_caller(record));
}

bool is_only_a_reminder(const Decision& record) {
  return record.caller && has_ended(record) && (record.hidden || !record.is_heuristic());
}

Decision with_word(Decision record, Ending word) {
  Decision::Caller& caller = record.caller.value();
  record.stalled = true;
  if (caller.word == Ending::unknown) {
    caller.word = word;
    if (record.is_a_vote()) record.intent = word;
    if (record.intent != word) record.hidden = false;
  } else if (caller.word != word && defies_caller(record)) {
    // Its operator has dealt with the outcome, and it has no decision left.
    caller.is_informed = true;
  }
  return record;
}

std::optional<Ending> ending_for_caller(const Decision& record) {
  const Ending word = word_in(record);
  const auto is_pending = [](const Participant& each) {
    return each.stage == Stage::database && each.ending == Ending::unknown;
  };
  if (word == Ending::unknown || (!record.hidden && std::ranges::any_of(record.participants, is_pending)))
    return std::nullopt;
  if (!defies_caller(record)) return word;
  return word == Ending::committed ? Ending::rolled_back : Ending::committed;
}

}  // namespace troth::protocol

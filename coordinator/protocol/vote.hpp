#pragma once

// The life of a service's record of one part, from its vote until it may be forgotten. There is no I/O here.
//
// The caller forgets its decision once it has an answer, and from then on would presume abort. So a record
// that has the word to commit is never listed again, unless the caller has yet to note that it was defied.

#include <troth/decision.hpp>

#include <optional>

namespace troth::protocol {

[[nodiscard]] bool has_ended(const Decision& record);

/// Whether an operator, or a database, has gone against the caller's word.
[[nodiscard]] bool defies_caller(const Decision& record);

/// Whether the caller has yet to speak, or to note that it was defied. Then the record is kept.
[[nodiscard]] bool is_owed_to_caller(const Decision& record);

/// Whether the caller's recovery must see it. That keeps no record of a rollback, so one stays listed until
/// it is done.
[[nodiscard]] bool is_listed_to_caller(const Decision& record);

/// Whether nothing is left to do, and it is kept only in case its caller comes back.
[[nodiscard]] bool is_only_a_reminder(const Decision& record);

/// The record once the caller has said that. Only its first word counts.
[[nodiscard]] Decision with_word(Decision record, Ending word);

/// What to tell the caller. Nothing until its word is in the record, and every database has ended: the
/// caller's queues wait for those.
[[nodiscard]] std::optional<Ending> ending_for_caller(const Decision& record);

}  // namespace troth::protocol

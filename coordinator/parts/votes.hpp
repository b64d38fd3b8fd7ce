#pragma once

#include "coordinator/commit/context.hpp"

namespace troth::detail {

/// Answers a caller from the journal, for the parts that no process has in hand. Any instance of a shared
/// journal can. Thread-safe.
class Votes {
 public:
  Votes(const CommitContext& context, Event closing) : context_(context), closing_(std::move(closing)) {}

  /// Those that a caller's recovery should see: the ones of its runs, and the stranded ones of its name.
  Task<std::vector<Decision>> list(const std::string& application, const std::set<RunId>& runs);

  /// Records the caller's word, and waits a moment for recovery to carry it out. Gives Ending::unknown if
  /// there is no record, and nothing if it has not ended yet. An empty `part` stands for all.
  Task<std::optional<Ending>> settle(const Xid& caller, const std::string& part, Ending word);

  /// The same for parts that have voted, and it changes nothing. Throws if one has no record, and is
  /// prepared.
  Task<std::optional<Ending>> inquire(const std::vector<std::string>& parts);

  /// The caller has on record that it was defied.
  Task<> acknowledge(const Xid& caller);

 private:
  Task<std::vector<Decision>> records_of(const Xid& caller, const std::string& part);
  Task<std::vector<Decision>> records_of(const std::vector<std::string>& parts);
  /// Gives the record that is then in force.
  Task<std::optional<Decision>> change(Decision record, const std::function<Decision(Decision)>& changed);
  [[nodiscard]] std::optional<Ending> ending_of(const std::vector<Decision>& records);
  /// Gives an XID for each that a resource has prepared.
  Task<std::map<TransactionId, std::string>> find_prepared(std::set<TransactionId> parts);

  const CommitContext& context_;
  Event closing_;
};

}  // namespace troth::detail

#pragma once

#include "journal/postgres/group_writer.hpp"
#include "journal/postgres/runs.hpp"
#include "resources/postgres/branch.hpp"

#include <set>

namespace troth::journal {

/// The decisions of a shared journal. Thread-safe.
class Decisions {
 public:
  Decisions(Link& link, const Runs& runs) : link_(link), runs_(runs) {}

  /// Concurrent ones share a transaction.
  Task<> record(const Decision& decision) { return decide(decision, nullptr); }
  Task<> record_in(postgres::PostgresBranch& branch, const Decision& decision) {
    return decide(decision, &branch);
  }
  Task<> amend(const Decision& decision) { return insert(decision, "UPDATE SET record = $4"); }
  /// The empty row of `settle` stays too. Once a record had gone again, the lost write could land.
  Task<> announce(const Decision& decision) { return insert(decision, "NOTHING"); }
  Task<std::optional<Decision>> replace(const Decision& expected, const Decision& decision);
  Task<std::vector<Decision>> list(Commit commit);

  /// Removes those decisions of one run.
  [[nodiscard]] Statement removal_of(RunId run, const std::vector<std::uint64_t>& sequences,
                                     const Place& place) const;

 private:
  class Doubt;

  Task<> decide(const Decision& decision, postgres::PostgresBranch* carrier);
  Task<Ending> settle(TransactionId transaction);
  Task<> insert(const Decision& decision, const char* on_conflict);

  Link& link_;
  const Runs& runs_;
  GroupWriter writer_{link_};

  std::mutex mutex_;
  std::set<TransactionId> doubts_;  // Their writes may still land.
};

}  // namespace troth::journal

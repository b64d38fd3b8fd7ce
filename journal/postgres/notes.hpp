#pragma once

#include "journal/postgres/group_writer.hpp"

namespace troth::journal {

/// The notes of a shared journal. Thread-safe.
class Notes {
 public:
  explicit Notes(Link& link) : link_(link) {}

  /// As a decision does, it lands before its run is fenced, or never.
  Task<> add(const Note& note);
  Task<> amend(const Note& note);
  Task<> remove(const std::vector<Note>& notes);
  Task<std::vector<Note>> list(const std::optional<TransactionId>& transaction, Commit commit);

 private:
  Link& link_;
  GroupWriter writer_{link_};
};

}  // namespace troth::journal

#pragma once

#include "journal/postgres/link.hpp"

namespace troth::journal {

/// Writes concurrent statements of one run in one synchronous transaction, so that they share a sync.
/// They fail together too. Thread-safe.
class GroupWriter {
 public:
  explicit GroupWriter(Link& link) : link_(link) {}

  Task<> write(RunId run, Statement statement);

 private:
  struct Group;

  Link& link_;
  Semaphore writing_{1};
  std::mutex mutex_;
  std::shared_ptr<Group> open_group_;
};

}  // namespace troth::journal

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
  /// Wakes the members of a group, however its writing ends.
  struct Release {
    void operator()(Group* group) const;

    GroupWriter* writer;
    std::shared_ptr<Group> owner;
  };
  using Lead = std::unique_ptr<Group, Release>;

  void close(const Group& group);
  Task<> write_group(Lead lead);

  Link& link_;
  Semaphore writing_{1};
  std::mutex mutex_;
  std::shared_ptr<Group> open_group_;
};

}  // namespace troth::journal

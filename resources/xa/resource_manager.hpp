#pragma once

#include "resources/xa/loose_ends.hpp"
#include "resources/xa/workers.hpp"

#include <future>

namespace troth::xa {

/// The calls that need no association with a branch. They run on threads of their own, because a caller's may
/// be associated with another branch, or be an event loop. None waits for longer than reply_timeout.
/// Thread-safe.
class ResourceManager {
 public:
  ResourceManager(const ResourceContext& context, const xa_switch_t& entries, const XaOptions& options);
  ResourceManager(const ResourceManager&) = delete;
  ResourceManager& operator=(const ResourceManager&) = delete;
  /// Has a last try at the loose ends, and logs those that stay.
  ~ResourceManager();

  [[nodiscard]] const std::shared_ptr<Switch>& entries() const { return switch_; }
  [[nodiscard]] const std::shared_ptr<LooseEnds>& loose_ends() const { return loose_ends_; }

  /// Ends once a thread that lasts has it open. Some close their files with the last thread that does.
  Task<> hold_open();

  /// Prepares, or commits in one phase. Neither is ever repeated.
  Task<Answer> vote(Step step, Xid xid);
  /// Rolls back a branch that may not be prepared. Unless the answer shows that it has ended, that is tried
  /// again in the background until one does.
  Task<Answer> give_up(Xid xid);
  /// The same for what may be left after a one-phase commit that failed with this error.
  Task<> give_up_in_doubt(Xid xid, std::exception_ptr error);

  /// What xa_recover lists, amended by the loose ends.
  Task<std::vector<PreparedBranch>> scan();
  /// For a branch that was prepared, or that `scan` has listed.
  Task<Ending> finish(Xid xid, Ending intent);
  Task<> forget(Xid xid);

 private:
  Task<> on_a_worker(Workers& workers, Deadline deadline, std::function<void()> job);
  Task<Answer> ask(Step step, Xid xid, Deadline deadline);
  Task<Answer> insist(Step step, Xid xid);
  Task<std::vector<PreparedBranch>> recover();
  Task<Ending> finish_prepared(Xid xid, Ending intent);
  Task<Ending> work_off(Xid xid);
  Task<> forget_if_due(Xid xid);
  Task<> do_chore(Xid xid);
  void do_chores();

  Log log_;
  Duration reply_timeout_;
  std::shared_ptr<Switch> switch_;
  std::shared_ptr<LooseEnds> loose_ends_;
  std::atomic<bool> is_held_open_ = false;
  Event closed_;
  // Apart, so that no prepare or scan that hangs keeps a prepared branch from ending.
  Workers voters_;
  Workers finishers_;
  Workers scanner_;
  std::future<void> chores_;
};

}  // namespace troth::xa

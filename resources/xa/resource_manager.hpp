#pragma once

#include "resources/xa/switch.hpp"
#include "resources/xa/workers.hpp"

namespace troth::xa {

/// The calls that need no association with a branch. They run on threads of their own, because a caller's may
/// be associated with another branch, or be an event loop. Thread-safe.
class ResourceManager {
 public:
  ResourceManager(const ResourceContext& context, const xa_switch_t& entries, const XaOptions& options);
  ResourceManager(const ResourceManager&) = delete;
  ResourceManager& operator=(const ResourceManager&) = delete;
  ~ResourceManager();

  [[nodiscard]] const std::shared_ptr<Switch>& entries() const { return switch_; }

  /// Ends once a thread that lasts has it open. Some close their files with the last thread that does.
  Task<> hold_open();
  /// Gives the entry's code. Throws Refusal if it was not called and never will be, or another error if it
  /// has not returned in time.
  Task<int> call(Switch::Entry entry, Xid xid, long flags = TMNOFLAGS);
  void roll_back_later(Xid xid);

  Task<std::vector<PreparedBranch>> recover(bool with_lost_commits = true);
  Task<Ending> finish(Xid xid, Ending intent);
  Task<> forget(Xid xid);

 private:
  Task<> on_a_worker(Workers& workers, std::function<void(Switch&)> job);

  std::string name_;
  Log log_;
  Duration reply_timeout_;
  std::shared_ptr<Switch> switch_;
  std::atomic<bool> is_held_open_ = false;
  // Apart, so that no prepare or scan that hangs keeps a prepared branch from ending.
  Workers voters_;
  Workers finishers_;
  Workers scanner_{1};  // Some resource managers have one cursor for all threads.
};

}  // namespace troth::xa

#include "resources/xa/resource_manager.hpp"

#include <algorithm>

namespace troth::xa {

ResourceManager::ResourceManager(const ResourceContext& context, const xa_switch_t& entries,
                                 const XaOptions& options)
    : name_(context.name),
      log_(context.log),
      reply_timeout_(options.reply_timeout),
      switch_(std::make_shared<Switch>(name_, entries, options)),
      voters_(options.threads),
      finishers_(options.threads) {
  if (options.threads == 0 || options.reply_timeout <= Duration::zero())
    throw ConfigError{"resource " + quote(name_) + ": threads and reply_timeout must be positive"};
}

ResourceManager::~ResourceManager() {
  switch_->retire();
  switch_->close_this_thread();
}

Task<> ResourceManager::on_a_worker(Workers& workers, std::function<void(Switch&)> job) {
  switch_->refuse_if_inherited();
  struct Shared {
    Event done;
    std::atomic<bool> is_taken = false;  // By the worker, to run it, or by the caller, to drop it.
    std::exception_ptr error;
  };
  const auto shared = std::make_shared<Shared>();
  const Deadline deadline = after(reply_timeout_);
  workers.post([shared, entries = switch_, job = std::move(job)] {
    try {
      if (!shared->is_taken) entries->open_this_thread();
      if (!shared->is_taken.exchange(true)) job(*entries);
    } catch (...) {
      shared->error = std::current_exception();
    }
    shared->done.set();
  });
  const Woken woken = co_await wait({.event = &shared->done, .deadline = deadline});
  const std::exception_ptr error =
      woken == Woken::ready ? shared->error
                            : std::make_exception_ptr(ResourceError{"resource " + quote(name_) +
                                                                    " did not answer within reply_timeout"});
  if (!shared->is_taken.exchange(true)) throw Refusal{error};
  if (error) std::rethrow_exception(error);
}

Task<> ResourceManager::hold_open() {
  if (is_held_open_) co_return;
  Task<> opening = on_a_worker(voters_, [](Switch& /*entries*/) {});
  try {
    co_await std::move(opening);
  } catch (const Refusal& refusal) {
    std::rethrow_exception(refusal.reason());
  }
  is_held_open_ = true;
}

Task<int> ResourceManager::call(Switch::Entry entry, Xid xid, long flags) {
  const auto code = std::make_shared<int>();
  const bool is_a_vote = entry == &xa_switch_t::xa_prepare_entry || flags == TMONEPHASE;
  Task<> job = on_a_worker(is_a_vote ? voters_ : finishers_,
                           [=](Switch& entries) { *code = entries.call(entry, xid, flags); });
  co_await std::move(job);
  co_return *code;
}

void ResourceManager::roll_back_later(Xid xid) {
  finishers_.post([entries = switch_, xid = std::move(xid)] {
    try {
      entries->open_this_thread();
      static_cast<void>(entries->call(&xa_switch_t::xa_rollback_entry, xid));
    } catch (const XaError&) {
      // A resource manager that has failed drops unprepared work.
    }
  });
}

Task<std::vector<PreparedBranch>> ResourceManager::recover(bool with_lost_commits) {
  const auto branches = std::make_shared<std::vector<PreparedBranch>>();
  Task<> job =
      on_a_worker(scanner_, [=](Switch& entries) { *branches = entries.recover(with_lost_commits); });
  co_await std::move(job);
  co_return std::move(*branches);
}

Task<> ResourceManager::forget(Xid xid) {
  const int code = co_await call(&xa_switch_t::xa_forget_entry, std::move(xid));
  if (code != XA_OK && code != XAER_NOTA) throw switch_->error("xa_forget", code);
}

Task<Ending> ResourceManager::finish(Xid xid, Ending intent) {
  constexpr int attempts = 5;
  const bool commits = intent == Ending::committed;
  const char* const entry = commits ? "xa_commit" : "xa_rollback";
  int code = XA_RETRY;
  for (int attempt = 0; attempt < attempts && (code == XA_RETRY || code == XAER_RMFAIL); ++attempt) {
    if (attempt > 0) co_await sleep_for(Duration{10 << attempt});
    code = co_await call(commits ? &xa_switch_t::xa_commit_entry : &xa_switch_t::xa_rollback_entry, xid);
  }
  if (code == XA_OK) co_return intent;
  if (is_rollback(code)) co_return Ending::rolled_back;
  if (code == (commits ? XA_HEURCOM : XA_HEURRB)) {
    co_await forget(xid);
    co_return intent;
  }
  if (is_heuristic(code)) {
    // A mixed or unknown ending counts as the wrong one. It is forgotten only once the journal has it.
    log_.error("branch " + to_string(xid) + ": " + switch_->error(entry, code).what());
    co_return commits ? Ending::rolled_back : Ending::committed;
  }
  if (code == XAER_NOTA || code == XAER_RMERR) {
    // Both say that the branch is gone, and are also given for one that is not.
    const std::vector<PreparedBranch> listed = co_await recover(false);
    if (std::ranges::count(listed, to_string(xid), &PreparedBranch::id) == 0)
      co_return code == XAER_NOTA && !switch_->lost_a_commit(xid) ? Ending::unknown : Ending::rolled_back;
  }
  throw switch_->error(entry, code);
}

}  // namespace troth::xa

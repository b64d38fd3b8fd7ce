#include "coordinator/commit/run_keeper.hpp"

#include "base/clock.hpp"
#include "coordinator/commit/transaction.hpp"

#include <algorithm>

namespace troth::detail {
namespace {

constexpr Duration beat_interval{250};
/// How long an instance has to connect again, before it is taken for dead.
constexpr Duration grace{1000};
/// The rest stay this run's own business.
constexpr std::size_t most_unannounced = 1000;

bool has_site(const Run& run, const Site& site) {
  return std::ranges::any_of(run.sites, [&](const Site& known) {
    return known.resource == site.resource && known.server == site.server && known.history == site.history;
  });
}

}  // namespace

void RunKeeper::start(const ManagerOptions& options, Errands& background) {
  if (shared_ != nullptr) shared_->join({options.name, [live = &live_] { return live->run(); }, log_});
  if (journal_.read_only()) return;
  if (shared_ == nullptr) return block_on(record_sites(live_.run(), {}));

  try {
    // A tool is no instance, unless it comes to prepare a branch.
    if (options.background_recovery) block_on(record_sites(live_.run(), {}));
  } catch (const ResourceError&) {
    // keep_alive tries again, and logs it.
  }
  background.spawn(keep_alive(options.background_recovery));
  background.spawn(look_out(options.background_recovery));
  background.spawn(write_rollbacks());
}

bool RunKeeper::is_recorded(RunId id, const std::vector<Site>& sites) const {
  const std::shared_lock lock{mutex_};
  return recorded_ && recorded_->id == id && recorded_->address == address_ &&
         std::ranges::all_of(sites, [&](const Site& site) { return has_site(*recorded_, site); });
}

void RunKeeper::advertise(std::string address) {
  const std::lock_guard lock{mutex_};
  address_ = std::move(address);
}

Task<> RunKeeper::record_sites(RunId id, const std::vector<Site>& sites, const Event* interrupt) {
  if (id == live_.run() && is_recorded(id, sites)) co_return;
  Task<> write = write_sites(id, sites);
  // Only a shared journal can be silent for long.
  Task<> waiting = interrupt != nullptr && shared_ != nullptr ? errands_.run(std::move(write), *interrupt)
                                                              : errands_.run(std::move(write));
  co_await std::move(waiting);
}

Task<> RunKeeper::write_sites(RunId id, std::vector<Site> sites) {
  const Deadline arrived = Deadline::clock::now();
  const Semaphore::Permit turn = co_await recording_.acquire();
  if (id != live_.run()) throw Fenced{"run " + to_string(id) + " was fenced\nhint: retry the transaction"};
  if (is_recorded(id, sites)) co_return;
  // Otherwise the waits for a silent journal would add up, each with a transaction's locks held.
  if (!sites.empty() && failed_at_ > arrived) throw ResourceError{failure_};

  Run run = recorded_ && recorded_->id == id ? *recorded_ : Run{id};
  for (Site& site : sites) {
    if (has_site(run, site)) continue;
    const bool history_changed = std::ranges::any_of(run.sites, [&](const Site& known) {
      return known.resource == site.resource && known.server == site.server && known.history != site.history;
    });
    site.since = history_changed ? live_.next_sequence() : 0;
    run.sites.push_back(std::move(site));
  }
  {
    const std::shared_lock lock{mutex_};
    run.address = address_;
  }
  try {
    co_await journal_.record(run);
  } catch (...) {
    failure_ = describe(std::current_exception());
    failed_at_ = Deadline::clock::now();
    throw;
  }
  const std::lock_guard lock{mutex_};
  recorded_ = std::move(run);
}

Task<> RunKeeper::keep_alive(bool is_an_instance) {
  const std::vector<Site> none;
  for (bool was_fenced = false;;) {
    bool at_once = false;
    try {
      co_await shared_->renew_lease();
      if (is_an_instance) co_await record_sites(live_.run(), none);
      if (answered_since_ == no_deadline) {
        answered_since_ = Deadline::clock::now();
        log_.info("the journal answers again");
        recoverer_.wake();
      }
      was_fenced = false;
    } catch (const Fenced& fence) {
      begin_new_run(fence.what());
      at_once = !std::exchange(was_fenced, true);
    } catch (...) {
      if (std::exchange(answered_since_, no_deadline) != no_deadline) {
        log_.warn("two-phase commits are refused for now: " + describe(std::current_exception()));
      }
    }
    if (!at_once) co_await sleep_for(beat_interval);
  }
}

void RunKeeper::announce_rollback(const TransactionId& transaction, const std::string& name,
                                  std::vector<Participant> failed) {
  if (shared_ == nullptr) return;
  const std::lock_guard lock{mutex_};
  if (unannounced_.size() >= most_unannounced) return;
  unannounced_[transaction] = {transaction,         name,  timestamp(), std::move(failed),
                               Ending::rolled_back, false, true};
}

Task<> RunKeeper::write_rollbacks() {
  for (;;) {
    co_await sleep_for(beat_interval);
    std::unique_lock lock{mutex_};
    std::map<TransactionId, Decision> batch = std::exchange(unannounced_, {});
    lock.unlock();
    if (batch.empty()) continue;
    try {
      for (; !batch.empty(); batch.erase(batch.begin())) co_await shared_->announce(batch.begin()->second);
      recoverer_.wake();
    } catch (...) {
      lock.lock();
      unannounced_.merge(batch);
    }
  }
}

void RunKeeper::begin_new_run(const std::string& why) {
  const RunId old = live_.run();
  live_.change_run(detail::random_run_id());
  const std::string cause{detail::split_hint(why).cause};
  log_.warn(cause + ". This process goes on as run " + to_string(live_.run()));
  // Their sessions are about to be ended. Those that are past their commit point learn how it went.
  for (const std::shared_ptr<Transaction>& transaction : live_.transactions()) {
    if (transaction->id().run != old || transaction->autocommit()) continue;
    transaction->abort(transaction->rolled_back(cause + "\nhint: retry it", Cause{.retryable = true}));
  }
  recoverer_.wake();
}

Task<> RunKeeper::look_out(bool takes_over) {
  for (std::vector<RunId> known;;) {
    co_await sleep_for(beat_interval);
    try {
      co_await shared_->flush();
      // After an outage of the journal, every run looks silent until it has had time to come back.
      if (!takes_over || answered_since_ > Deadline::clock::now() - grace) continue;
      std::vector<RunId> fenced = co_await shared_->fence_lapsed_runs(grace);
      std::ranges::sort(fenced);
      if (!std::ranges::includes(known, fenced)) recoverer_.wake();
      known = std::move(fenced);
    } catch (...) {
      log_.debug("no look for dead instances: " + describe(std::current_exception()));
    }
  }
}

}  // namespace troth::detail

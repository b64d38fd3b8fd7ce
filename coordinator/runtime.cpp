#include "coordinator/runtime.hpp"

#include "base/batch_label.hpp"
#include "coordinator/commit/causes.hpp"
#include "coordinator/commit/transaction.hpp"
#include "coordinator/control/server.hpp"

#include <troth/text.hpp>
#include <troth/topic_store.hpp>

namespace troth::detail {
namespace {

constexpr Duration settling_time{2000};

Task<> wait_for_at_most(const std::atomic<std::size_t>& count, std::size_t most, Deadline deadline) {
  constexpr Duration poll{2};
  while (count > most && Deadline::clock::now() < deadline) co_await sleep_for(poll);
}

ManagerOptions checked(ManagerOptions options) {
  if (options.name.empty())
    throw ConfigError{"the manager's name is empty\nhint: name it after the application"};
  if (options.recovery_interval <= Duration::zero()) throw ConfigError{"recovery_interval must be positive"};
  if (options.max_nesting == 0) throw ConfigError{"max_nesting must be at least 1"};
  if (options.max_branches == 0) throw ConfigError{"max_branches must be at least 1"};
  if (options.max_backlog == 0) throw ConfigError{"max_backlog must be at least 1"};
  if (options.deadlock_timeout <= Duration::zero() || options.deadlock_timeout > std::chrono::days{365}) {
    throw ConfigError{"deadlock_timeout must be positive, and at most a year"};
  }
  if (options.max_batch_members == 0) throw ConfigError{"max_batch_members must be at least 1"};
  if (options.max_batch_bytes == 0) throw ConfigError{"max_batch_bytes must be at least 1"};
  if (options.batch_patience <= Duration::zero() || options.batch_patience > std::chrono::hours{24})
    throw ConfigError{"batch_patience must be positive, and at most 24 h"};
  return options;
}

std::unique_ptr<Journal> checked(std::unique_ptr<Journal> journal) {
  if (!journal) throw ConfigError{"the manager has no journal\nhint: pass troth::rocksdb_journal(path)"};
  return journal;
}

}  // namespace

Runtime::Runtime(ManagerOptions options, std::unique_ptr<Journal> journal)
    : options_(checked(std::move(options))),
      log_(options_.logger),
      live_(detail::random_run_id(), detail::usual_label_for(options_.name)),
      journal_(checked(std::move(journal))) {
  keeper_.start(options_, background_);
  background_.spawn(alarms_.keep_watch());
  const std::optional<std::filesystem::path> folder = journal_->folder();
  if (folder && options_.background_recovery && !journal_->read_only())
    control::start_server(control_, {*folder}, background_, log_);
}

Runtime::~Runtime() {
  batcher_.stop();
  background_.stop();
  keeper_.stop();
  recoverer_.life_signs().stop();
  // They give up their last sessions as they close.
  resources_.close();
  const bool has_left_nothing =
      !recoverer_.has_adopted() && !notebook_.may_have_notes() && *unended_sessions_ == 0;
  if (!journal_->read_only() && has_left_nothing) journal_->forget(live_.run());
}

void Runtime::stop() {
  is_stopping_ = true;
  if (Entrance* open = entrance()) open->close();
  block_on(wait_for_at_most(batcher_.running(), 0, after(settling_time)));
  recoverer_.settle(after(settling_time));
  for (Resource* resource : resources_.all()) resource->stop();
  background_.stop();
}

Task<std::size_t> Runtime::shutdown(Duration grace, std::size_t own) {
  Gate::State open = Gate::State::open;
  gate_.state.compare_exchange_strong(open, Gate::State::draining);
  for (Resource* resource : resources_.all()) resource->wind_down();
  co_await wait_for_at_most(gate_.open_transactions, own, after(grace));

  // One that has no branch yet is not in the live set. It finds out at its first.
  gate_.state = Gate::State::closed;
  std::size_t aborted = 0;
  for (const std::shared_ptr<Transaction>& transaction : live_.transactions()) {
    if (transaction->abort(transaction->shut_down()) && transaction->kind() == Transaction::Kind::usual)
      ++aborted;
  }
  if (aborted > 0)
    log_.warn("the shutdown rolled back " + std::to_string(aborted) +
              " transactions that were still running");
  co_await wait_for_at_most(gate_.aborting_transactions, 0, after(settling_time));
  co_return aborted;
}

Outage Runtime::outage_behind(const std::exception_ptr& error) const {
  return gate_.state != Gate::State::open || is_stopping_ ? Outage::down
                                                          : detail::outage_behind(error, resources_.all());
}

ResourceContext Runtime::context_for(std::string name) {
  resources_.check_name_is_free(name);
  return {std::move(name),
          [this] { return live_.run(); },
          log_,
          options_.listener,
          keeper_.shared_journal() != nullptr,
          options_.name,
          &notebook_,
          unended_sessions_,
          [this](const std::exception_ptr& error) { return outage_behind(error); },
          [this] { return entrance() != nullptr ? entrance()->journal() : ""; }};
}

void Runtime::serve_through(const std::function<std::unique_ptr<Entrance>()>& make) {
  const std::lock_guard lock{serving_};
  const std::string title = "manager " + quote(options_.name);
  if (own_entrance_)
    throw ConfigError{title + " serves already\nhint: use [serve] or troth::serve, and only once"};
  if (journal_->read_only() || !options_.background_recovery)
    throw ConfigError{title +
                      " has no background recovery, so it cannot serve\nhint: open it as an application"};
  own_entrance_ = make();
  entrance_ = own_entrance_.get();
}

void Runtime::introduce(Resource& resource) {
  Recoverer::Lane& lane = recoverer_.add(resource);
  if (journal_->read_only()) return;
  if (options_.background_recovery) {
    background_.spawn(recoverer_.watch(lane, options_.recovery_interval));
    const auto* store = dynamic_cast<const TopicStore*>(&resource);
    if (store != nullptr && !journal_->folder())
      control::start_server(control_, {store->folder(), control::Address::Kind::abstract}, background_, log_);
  }
  background_.spawn(detector_.watch(resource));
}

Resource& Runtime::add(std::unique_ptr<Resource> resource) {
  return resources_.add(std::move(resource), [this](Resource& added) { introduce(added); });
}

}  // namespace troth::detail

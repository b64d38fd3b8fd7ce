#include "coordinator/runtime/runtime.hpp"

#include "coordinator/control/server.hpp"
#include "coordinator/runtime/causes.hpp"
#include "coordinator/runtime/transaction.hpp"

#include <troth/text.hpp>
#include <troth/topic_store.hpp>

#include <algorithm>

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
      live_(detail::random_run_id(), TransactionId::label_for(options_.name)),
      journal_(checked(std::move(journal))),
      recoverer_(*journal_, live_, log_, options_.listener.get()) {
  keeper_.start(options_, background_);
  background_.spawn(alarms_.keep_watch());
  const std::optional<std::filesystem::path> folder = journal_->folder();
  if (folder && options_.background_recovery && !journal_->read_only())
    control::start_server(*this, {*folder});
}

Runtime::~Runtime() {
  background_.stop();
  keeper_.stop();
  recoverer_.life_signs().stop();
  // They give up their last sessions as they close.
  resources_.clear();
  const bool has_left_nothing =
      !recoverer_.has_adopted() && !notebook_.may_have_notes() && *unended_sessions_ == 0;
  if (!journal_->read_only() && has_left_nothing) journal_->forget(live_.run());
}

void Runtime::stop() {
  is_stopping_ = true;
  recoverer_.settle(after(settling_time));
  for (Resource* resource : resources()) resource->stop();
  background_.stop();
}

Task<std::size_t> Runtime::shutdown(Duration grace, std::size_t own) {
  State open = State::open;
  state_.compare_exchange_strong(open, State::draining);
  for (Resource* resource : resources()) resource->wind_down();
  co_await wait_for_at_most(open_transactions, own, after(grace));

  // One that has no branch yet is not in the live set. It finds out at its first.
  state_ = State::closed;
  std::size_t aborted = 0;
  for (const std::shared_ptr<Transaction>& transaction : live_.transactions()) {
    if (transaction->abort(transaction->shut_down()) && !transaction->autocommit()) ++aborted;
  }
  if (aborted > 0)
    log_.warn("the shutdown rolled back " + std::to_string(aborted) +
              " transactions that were still running");
  co_await wait_for_at_most(aborting_transactions, 0, after(settling_time));
  co_return aborted;
}

Outage Runtime::outage_behind(const std::exception_ptr& error) const {
  return state_ != State::open || is_stopping_ ? Outage::down : detail::outage_behind(error, resources());
}

std::vector<std::string> Runtime::running_ids() const {
  std::vector<std::string> ids;
  for (const auto& transaction : live_.transactions()) ids.push_back(to_string(transaction->id()));
  return ids;
}

void Runtime::check_name_is_free(std::string_view name) const {
  const std::shared_lock lock{mutex_};
  check_name_is_free_locked(name);
}

void Runtime::check_name_is_free_locked(std::string_view name) const {
  if (name.empty()) throw ConfigError{"a resource's name is empty\nhint: give each resource a name"};
  if (std::ranges::any_of(resources_, [&](const auto& resource) { return resource->name() == name; })) {
    throw ConfigError{"there is already a resource named " + quote(name) +
                      "\nhint: give each resource a name of its own"};
  }
}

Resource& Runtime::add(std::unique_ptr<Resource> resource) {
  const std::lock_guard lock{mutex_};
  check_name_is_free_locked(resource->name());
  Resource& added = *resources_.emplace_back(std::move(resource));
  Recoverer::Lane& lane = recoverer_.add(added);
  if (options_.background_recovery && !journal_->read_only()) {
    background_.spawn(recoverer_.watch(lane, options_.recovery_interval));
    const auto* store = dynamic_cast<const TopicStore*>(&added);
    if (store != nullptr && !journal_->folder())
      control::start_server(*this, {store->folder(), control::Address::Kind::abstract});
  }
  if (!journal_->read_only()) background_.spawn(detector_.watch(added));
  return added;
}

std::vector<Resource*> Runtime::resources() const {
  const std::shared_lock lock{mutex_};
  std::vector<Resource*> resources;
  resources.reserve(resources_.size());
  for (const auto& resource : resources_) resources.push_back(resource.get());
  return resources;
}

bool Runtime::owns(const Resource& resource) const {
  const std::shared_lock lock{mutex_};
  return std::ranges::any_of(resources_, [&](const auto& owned) { return owned.get() == &resource; });
}

Task<> Runtime::admit(RunId run, const std::vector<Site>& sites, const Event& aborted) {
  journal_->check_writable();
  if (const std::size_t backlog = recoverer_.backlog(); backlog >= options_.max_backlog) {
    throw Unavailable{std::to_string(backlog) + " transactions are unfinished, which is max_backlog" +
                      "\nhint: `troth status` shows what they wait for"};
  }
  co_await keeper_.record_sites(run, sites, &aborted);
}

}  // namespace troth::detail

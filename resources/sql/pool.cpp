#include "resources/sql/pool.hpp"

#include <poll.h>

#include <algorithm>

namespace troth::sql {

Pool::Lease::Lease(Pool& pool, const BranchContext* branch, Limits limits) : pool_(pool), limits_(limits) {
  const std::lock_guard lock{pool_.mutex_};
  user_ = pool_.users_.insert(pool_.users_.end(), User{branch});
  if (pool_.users_.size() > pool_.size_) pool_.tell_listener(std::nullopt);
}

Pool::Lease::~Lease() {
  if (connection_ && !connection_->is_reusable()) give_up();
  const std::lock_guard lock{pool_.mutex_};
  const bool gave_up = user_->waits;
  const Deadline since = user_->since;
  pool_.users_.erase(user_);
  pool_.tell_listener(gave_up ? std::optional{since} : std::nullopt);
  if (connection_ && run_ == pool_.idle_run_) pool_.idle_.push_back(std::move(connection_));
}

std::unique_ptr<Connection> Pool::Lease::hold(std::unique_ptr<Connection> connection) {
  const std::lock_guard lock{pool_.mutex_};
  user_->connection = connection.get();
  return std::exchange(connection_, std::move(connection));
}

Orphans::Handle Pool::Lease::give_up() { return pool_.orphans_.adopt(*hold(nullptr)); }

Task<> Pool::Lease::replace() {
  pool_.trim(0);
  was_idle_ = false;
  std::unique_ptr<Connection> fresh = co_await pool_.connect_(limits_);
  pool_.orphans_.adopt(*hold(std::move(fresh)));
}

Task<> Pool::Lease::replace_if_closed() {
  connection_->check_for_goodbye();
  if (connection_->is_broken()) co_await replace();
}

Pool::Pool(const ResourceContext& context, std::size_t size, Duration patience, Connect connect,
           Orphans& orphans)
    : resource_(context.name),
      run_(context.run),
      size_(size),
      patience_(patience),
      listener_(context.listener),
      connect_(std::move(connect)),
      orphans_(orphans),
      permits_(size) {}

Pool::~Pool() {
  if (!home_.is_inherited()) return;
  for (std::unique_ptr<Connection>& connection : idle_) leave_alone(std::move(connection));
}

Task<std::unique_ptr<Pool::Lease>> Pool::lease(const BranchContext& branch) {
  return lease(&branch, {no_deadline, &branch.aborted});
}

Task<std::unique_ptr<Pool::Lease>> Pool::lease(Deadline deadline) { return lease(nullptr, {deadline}); }

Task<std::unique_ptr<Pool::Lease>> Pool::lease(const BranchContext* branch, Limits limits) {
  home_.refuse_if_inherited("resource", resource_);
  auto lease = std::make_unique<Lease>(*this, branch, limits);
  if (branch != nullptr && !branch->suspended.empty()) check_that_a_holder_can_finish(*branch);
  lease->permit_ = co_await permits_.acquire(std::min(after(patience_), limits.deadline), limits.interrupt);
  if (!lease->permit_) {
    throw ResourceError{"resource " + quote(resource_) + " had none of its " + std::to_string(size_) +
                        " connections free for " + std::to_string(patience_.count()) +
                        " ms\nhint: raise pool or pool_wait, or make transactions shorter"};
  }
  {
    const std::lock_guard lock{mutex_};
    lease->user_->waits = false;
    tell_listener(lease->user_->since);
    lease->run_ = run_();
    if (std::exchange(idle_run_, lease->run_) != lease->run_) idle_.clear();
    lease->was_idle_ = !idle_.empty();
    if (lease->was_idle_) {
      lease->connection_ = std::move(idle_.back());
      lease->user_->connection = lease->connection_.get();
      idle_.pop_back();
    }
  }
  if (!lease->connection_) lease->hold(co_await connect_(limits));
  co_return lease;
}

Pool::Use Pool::use(Deadline long_ago) {
  Use use;
  Blocked pool{"the pool of " + resource_, {}, true};
  const std::lock_guard lock{mutex_};
  for (const User& user : users_) {
    if (user.branch == nullptr) continue;
    const TransactionId& transaction = user.branch->xid.transaction;
    if (!user.waits) pool.holders.push_back(to_string(transaction));
    if (user.waits && user.since <= long_ago)
      use.waits.blocked.push_back({to_string(transaction), {pool.waiter}});
    if (user.connection == nullptr) continue;
    use.waits.sessions.emplace_back(user.connection->party(), transaction);
    if (user.connection->waiting_since() > long_ago) continue;
    use.waits_for_the_server = true;
    if (user.connection->takes_locks()) use.may_wait_for_locks.push_back(to_string(transaction));
  }
  if (!use.waits.blocked.empty() && pool.holders.size() == size_)
    use.waits.blocked.push_back(std::move(pool));
  return use;
}

bool Pool::is_latest_closed() {
  const std::lock_guard lock{mutex_};
  if (idle_.empty()) return false;
  pollfd socket{idle_.back()->socket(), POLLRDHUP, 0};
  return ::poll(&socket, 1, 0) > 0;
}

void Pool::trim(std::size_t keep) {
  std::vector<std::unique_ptr<Connection>> closed;
  const std::lock_guard lock{mutex_};
  for (; idle_.size() > keep; idle_.pop_back()) closed.push_back(std::move(idle_.back()));
}

/// Needs the mutex.
void Pool::tell_listener(std::optional<Deadline> waited_since) const {
  if (!listener_) return;
  const std::size_t in_use = std::min(users_.size(), size_);
  Listener::PoolUse use{resource_, size_, in_use, users_.size() - in_use, std::nullopt};
  if (waited_since) use.waited = Deadline::clock::now() - *waited_since;
  listener_->on_pool(use);
}

/// No connection will ever come free if every holder is suspended behind a transaction that waits here.
void Pool::check_that_a_holder_can_finish(const BranchContext& branch) {
  const std::lock_guard lock{mutex_};
  if (users_.size() <= size_) return;
  const auto is_stuck = [&](const User& holder) {
    return !holder.waits && holder.branch != nullptr && std::ranges::any_of(users_, [&](const User& waiter) {
      return waiter.waits && waiter.branch != nullptr &&
             std::ranges::count(waiter.branch->suspended, holder.branch->xid.transaction) > 0;
    });
  };
  if (static_cast<std::size_t>(std::ranges::count_if(users_, is_stuck)) < size_) return;
  const std::string id = to_string(branch.xid.transaction);
  throw Deadlock{
      "transaction " + id + " needs a connection of resource " + quote(resource_) + ", and all " +
          std::to_string(size_) + " are held by suspended transactions that wait for inner ones" +
          "\nhint: make pool larger than the number of threads that use requires_new or not_supported",
      id, Cause{.resource = resource_, .retryable = true}};
}

}  // namespace troth::sql

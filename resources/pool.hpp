#pragma once

#include <troth/fork.hpp>
#include <troth/resource.hpp>
#include <troth/semaphore.hpp>

#include <algorithm>
#include <functional>
#include <list>
#include <memory>
#include <mutex>
#include <vector>

namespace troth::resources {

/// A bounded set of connections, opened on demand. Thread-safe. It must outlive its leases.
/// A connection serves only the run that opened it, because recovery ends the sessions of a dead run.
/// A Connection has `bool is_reusable() const`.
template <class Connection>
class Pool {
  /// A branch that has a connection, or waits for one.
  struct User {
    const BranchContext* branch;
    bool waits = true;
    Deadline since = Deadline::clock::now();
    const Connection* connection = nullptr;
  };

 public:
  using Connect = std::function<Task<std::unique_ptr<Connection>>(const Event* interrupt)>;

  /// Returns its connection to the pool when it is destroyed, if that is reusable.
  class Lease {
   public:
    Lease(Pool& pool, const BranchContext* branch) : pool_(pool) {
      const std::lock_guard lock{pool_.mutex_};
      user_ = pool_.users_.insert(pool_.users_.end(), User{branch});
      if (pool_.users_.size() > pool_.size_) pool_.tell_listener(std::nullopt);
    }
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;
    ~Lease() {
      const bool keep = connection_ && connection_->is_reusable();
      const std::lock_guard lock{pool_.mutex_};
      const bool gave_up = user_->waits;
      const Deadline since = user_->since;
      pool_.users_.erase(user_);
      pool_.tell_listener(gave_up ? std::optional{since} : std::nullopt);
      if (keep && run_ == pool_.idle_run_) pool_.idle_.push_back(std::move(connection_));
    }

    [[nodiscard]] Connection& connection() const { return *connection_; }
    /// Whether the connection had been idle, and so may have died unnoticed.
    [[nodiscard]] bool was_idle() const { return was_idle_; }

    /// For a connection that died while idle. The other idle ones are dropped too: they shared its fate.
    Task<> replace(const Event* interrupt) {
      pool_.trim(0);
      was_idle_ = false;
      hold(co_await pool_.connect_(interrupt));
    }

   private:
    friend class Pool;

    void hold(std::unique_ptr<Connection> connection) {
      const std::lock_guard lock{pool_.mutex_};
      user_->connection = connection.get();
      connection_.swap(connection);
    }

    Pool& pool_;
    typename std::list<User>::iterator user_;
    Semaphore::Permit permit_;
    std::unique_ptr<Connection> connection_;
    RunId run_{};
    bool was_idle_ = false;
  };

  /// The context's listener hears of the pool's use.
  Pool(const ResourceContext& context, std::size_t size, Duration patience, Connect connect)
      : resource_(context.name),
        run_(context.run),
        size_(size),
        patience_(patience),
        listener_(context.listener),
        connect_(std::move(connect)),
        permits_(size) {}

  ~Pool() {
    if (!home_.is_inherited()) return;
    for (std::unique_ptr<Connection>& connection : idle_) leave_alone(std::move(connection));
  }

  /// `branch` is null for the resource's own work, and otherwise outlives the lease.
  Task<std::unique_ptr<Lease>> lease(const BranchContext* branch) {
    home_.refuse_if_inherited("resource", resource_);
    const Event* interrupt = branch != nullptr ? &branch->aborted : nullptr;
    auto lease = std::make_unique<Lease>(*this, branch);
    if (branch != nullptr && !branch->suspended.empty()) check_that_a_holder_can_finish(*branch);
    lease->permit_ = co_await permits_.acquire(after(patience_), interrupt);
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
    if (!lease->connection_) lease->hold(co_await connect_(interrupt));
    co_return lease;
  }

  /// The branches that have waited for a connection since `long_ago`, and the session of each that has one.
  template <class SessionOf>
  [[nodiscard]] Waits waits(Deadline long_ago, SessionOf session_of) {
    Waits waits;
    Blocked pool{"the pool of " + resource_, {}, true};
    const std::lock_guard lock{mutex_};
    for (const User& user : users_) {
      if (user.branch == nullptr) continue;
      const TransactionId& transaction = user.branch->xid.transaction;
      if (user.connection != nullptr) waits.sessions.emplace_back(session_of(*user.connection), transaction);
      if (!user.waits) pool.holders.push_back(to_string(transaction));
      if (user.waits && user.since <= long_ago)
        waits.blocked.push_back({to_string(transaction), {pool.waiter}});
    }
    if (!waits.blocked.empty() && pool.holders.size() == size_) waits.blocked.push_back(std::move(pool));
    return waits;
  }

  /// Closes all but that many of the idle connections.
  void trim(std::size_t keep) {
    std::vector<std::unique_ptr<Connection>> closed;
    const std::lock_guard lock{mutex_};
    for (; idle_.size() > keep; idle_.pop_back()) closed.push_back(std::move(idle_.back()));
  }

 private:
  /// Needs the mutex.
  void tell_listener(std::optional<Deadline> waited_since) const {
    if (!listener_) return;
    const std::size_t in_use = std::min(users_.size(), size_);
    Listener::PoolUse use{resource_, size_, in_use, users_.size() - in_use, std::nullopt};
    if (waited_since) use.waited = Deadline::clock::now() - *waited_since;
    listener_->on_pool(use);
  }

  /// No connection will ever come free if every holder is suspended behind a transaction that waits here.
  void check_that_a_holder_can_finish(const BranchContext& branch) {
    const std::lock_guard lock{mutex_};
    if (users_.size() <= size_) return;
    const auto is_stuck = [&](const User& holder) {
      return !holder.waits && holder.branch != nullptr &&
             std::ranges::any_of(users_, [&](const User& waiter) {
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

  HomeProcess home_;
  std::string resource_;
  std::function<RunId()> run_;
  std::size_t size_;
  Duration patience_;
  std::shared_ptr<Listener> listener_;
  Connect connect_;
  Semaphore permits_;
  std::mutex mutex_;
  std::list<User> users_;
  std::vector<std::unique_ptr<Connection>> idle_;
  RunId idle_run_{};
};

}  // namespace troth::resources

#include "coordinator/scopes/scoped_transaction.hpp"

#include <algorithm>

namespace troth::detail {

void ScopedTransaction::set_mark(Mark mark) {
  const std::lock_guard lock{state_mutex_};
  if (!mark_ || (mark.is_final && !mark_->is_final)) mark_ = std::move(mark);
}

std::optional<ScopedTransaction::Mark> ScopedTransaction::mark() const {
  const std::lock_guard lock{state_mutex_};
  return mark_;
}

Task<std::optional<ScopedTransaction::Mark>> ScopedTransaction::doom() {
  if (std::optional<Mark> marked = mark()) co_return marked;
  const std::optional<Cause> cause = co_await failure();
  if (!cause) co_return std::nullopt;
  co_return Mark{"resource " + quote(cause->resource) + " had failed: " + describe(cause->error), *cause};
}

Task<Savepoint> ScopedTransaction::create_savepoint() {
  // Unique in the process, so that one from another transaction is never taken for one of this.
  static std::atomic<std::uint64_t> count = 0;

  throw_if_aborted();
  const std::optional<Mark> doomed = co_await doom();
  if (doomed) {
    throw IllegalState{title() + " can only roll back, so it takes no savepoint: " + doomed->why +
                       "\nhint: start the nested scope before the work that may fail"};
  }
  co_await set_savepoint();
  const Level level{Savepoint{++count}, callbacks_.size()};
  const std::lock_guard lock{state_mutex_};
  levels_.push_back(level);
  co_return level.id;
}

std::size_t ScopedTransaction::depth_locked(Savepoint savepoint) const {
  const auto level = std::ranges::find(levels_, savepoint, &Level::id);
  return level == levels_.end() ? 0 : static_cast<std::size_t>(level - levels_.begin()) + 1;
}

bool ScopedTransaction::has_savepoint(Savepoint savepoint) const {
  const std::lock_guard lock{state_mutex_};
  return depth_locked(savepoint) > 0;
}

Task<std::size_t> ScopedTransaction::rollback_to(Savepoint savepoint) {
  std::unique_lock lock{state_mutex_};
  const std::size_t depth = depth_locked(savepoint);
  const std::size_t callbacks = levels_.at(depth - 1).callbacks;
  levels_.resize(depth);
  if (mark_ && !mark_->is_final) mark_.reset();
  lock.unlock();
  co_await rollback_to_savepoint(depth);
  co_return callbacks;
}

Task<> ScopedTransaction::release(Savepoint savepoint) {
  const std::lock_guard lock{state_mutex_};
  const std::size_t depth = depth_locked(savepoint);
  levels_.resize(depth - 1);
  return release_savepoint(depth);
}

std::any& ScopedTransaction::bind(std::string key, std::any value) {
  const std::lock_guard lock{state_mutex_};
  std::any& slot = values_[std::move(key)];
  slot.swap(value);
  return slot;
}

std::any* ScopedTransaction::bound(std::string_view key) {
  const std::lock_guard lock{state_mutex_};
  const auto value = values_.find(key);
  return value == values_.end() ? nullptr : &value->second;
}

void ScopedTransaction::unbind_all() {
  Values dropped;
  const std::lock_guard lock{state_mutex_};
  dropped.swap(values_);
}

}  // namespace troth::detail

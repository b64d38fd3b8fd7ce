#include "coordinator/scopes/scoped_transaction.hpp"

#include "coordinator/commit/causes.hpp"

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

bool ScopedTransaction::met_a_conflict(const std::exception_ptr& error, const Failures& failures) const {
  if (!may_retry_) return false;
  std::vector<std::exception_ptr> errors = chain_of(error);
  const std::optional<Mark> marked = mark();
  if (marked && marked->cause.error) errors.push_back(marked->cause.error);
  for (const std::exception_ptr& failure : failures) {
    // SQL that ended the transaction by hand may have committed a part of it.
    if (is_a<IllegalState>(failure)) return false;
    errors.push_back(failure);
  }
  // The body would repeat the work of an inner transaction that may have committed.
  if (std::ranges::any_of(errors, may_have_committed)) return false;
  if (const std::exception_ptr reason = abort_reason()) return diagnose(reason).retryable;
  if (!error && has_returned_conflict_) return true;
  if (std::ranges::any_of(errors, [&](const std::exception_ptr& each) { return diagnose(each).retryable; }))
    return true;
  const std::lock_guard lock{state_mutex_};
  return std::ranges::count(errors, thrown_for_conflict_) > 0;
}

Task<> ScopedTransaction::remember_conflict(std::exception_ptr error) {
  Failures failures;
  if (const std::optional<Cause> first = co_await failure()) {
    note_error(first->error);
    failures.push_back(first->error);
  }
  if (!met_a_conflict(error, failures)) co_return;
  has_returned_conflict_ = !error;
  const std::lock_guard lock{state_mutex_};
  thrown_for_conflict_ = error;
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
  co_await turns().set_savepoint();
  const Level level{Savepoint{++count}, callbacks_.size()};
  const std::lock_guard lock{state_mutex_};
  levels_.push_back(level);
  co_return level.id;
}

std::size_t ScopedTransaction::depth_locked(Savepoint savepoint) const {
  const auto level = std::ranges::lower_bound(levels_, savepoint, {}, &Level::id);
  return level == levels_.end() || level->id != savepoint
             ? 0
             : static_cast<std::size_t>(level - levels_.begin()) + 1;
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
  co_await turns().rollback_to_savepoint(depth);
  co_return callbacks;
}

Task<> ScopedTransaction::release(Savepoint savepoint) {
  const std::lock_guard lock{state_mutex_};
  const std::size_t depth = depth_locked(savepoint);
  levels_.resize(depth - 1);
  return turns().release_savepoint(depth);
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

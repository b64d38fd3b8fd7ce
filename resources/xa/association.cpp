#include "resources/xa/association.hpp"

#include <map>

namespace troth::xa {
namespace {

using Current = std::map<const Switch*, Association*>;

/// The branch that this thread works in, on each switch. It is on the stack of the outermost call, because a
/// global's destructor may run a transaction when the thread-local objects have been destroyed.
constinit thread_local Current* of_this_thread = nullptr;

}  // namespace

bool Association::run(const std::function<void()>& work) {
  const std::lock_guard turn{turn_};
  Current outermost;
  const auto restore = [before = of_this_thread](Current* /*own*/) { of_this_thread = before; };
  const std::unique_ptr<Current, decltype(restore)> at_the_end{&outermost, restore};
  if (of_this_thread == nullptr) of_this_thread = &outermost;
  Current& current = *of_this_thread;
  Association* const outer = current[switch_.get()];
  if (outer == this) {
    // After a failed suspend or resume, the work would be in no branch.
    if (const std::exception_ptr error = failure()) std::rethrow_exception(error);
    try {
      work();
    } catch (...) {
      fail(std::current_exception());
      throw;
    }
    return true;
  }

  // A thread that is associated cannot be closed, so only the outermost call opens again.
  if (outer == nullptr) switch_->open_this_thread();
  if (outer != nullptr) outer->suspend();
  bool has_run = false;
  std::exception_ptr error;
  try {
    has_run = work_between_start_and_end(work, outer == nullptr);
  } catch (...) {
    error = std::current_exception();
  }
  current[switch_.get()] = outer;
  // Other threads may be unable to roll the branch back for as long as this session holds it.
  if (outer == nullptr) switch_->close_this_thread_if_it_failed();
  // If this throws, the outer work must not go on: it would be in no branch.
  if (outer != nullptr) outer->resume();
  if (error) std::rethrow_exception(error);
  return has_run;
}

bool Association::work_between_start_and_end(const std::function<void()>& work, bool may_reopen) {
  if (!start(may_reopen)) return false;
  (*of_this_thread)[switch_.get()] = this;
  try {
    work();
  } catch (...) {
    end(std::current_exception());
    throw;
  }
  end(nullptr);
  if (const std::exception_ptr error = failure()) std::rethrow_exception(error);
  return true;
}

bool Association::start(bool may_reopen) {
  std::unique_lock lock{mutex_};
  if (is_closed_) return false;
  if (failure_) std::rethrow_exception(failure_);
  if (!xid_) return true;
  const State before = std::exchange(state_, State::working);
  lock.unlock();

  const long flags = before == State::untouched ? TMNOFLAGS : TMJOIN;
  int code = switch_->call(&xa_switch_t::xa_start_entry, *xid_, flags);
  try {
    // It may have restarted while this thread was idle. A branch that has not begun loses nothing by that.
    if (code == XAER_RMFAIL && before == State::untouched && may_reopen) {
      switch_->open_this_thread();
      code = switch_->call(&xa_switch_t::xa_start_entry, *xid_, flags);
    }
    for (int pause = 10; code == XA_RETRY && pause < 500; pause *= 2) {
      block_on(sleep_for(Duration{pause}));
      code = switch_->call(&xa_switch_t::xa_start_entry, *xid_, flags);
    }
    if (code != XA_OK) throw switch_->error("xa_start", code);
  } catch (...) {
    fail(std::current_exception());
    stop_working();
    throw;
  }
  return true;
}

void Association::end(const std::exception_ptr& error) {
  if (!xid_) return;
  if (error) fail(error);
  const int code = switch_->end(*xid_, failure() ? TMFAIL : TMSUCCESS);
  if (code != XA_OK) fail(std::make_exception_ptr(switch_->error("xa_end", code)));
  stop_working();
}

void Association::stop_working() {
  std::unique_lock lock{mutex_};
  state_ = is_closed_ ? State::gone : State::idle;
  if (!is_closed_) return;
  lock.unlock();
  const Answer answer = loose_ends_->take(Step::rollback, *xid_);
  if (!has_ended(answer.fate)) loose_ends_->owe(*xid_, Debt::rollback, answer.error);
}

void Association::suspend() {
  const int code = xid_ ? switch_->call(&xa_switch_t::xa_end_entry, *xid_, TMSUSPEND) : XA_OK;
  if (code != XA_NOMIGRATE) require_ok("xa_end", code);
}

void Association::resume() {
  if (xid_) require_ok("xa_start", switch_->call(&xa_switch_t::xa_start_entry, *xid_, TMRESUME));
}

void Association::require_ok(const char* entry, int code) {
  if (code == XA_OK) return;
  fail(std::make_exception_ptr(switch_->error(entry, code)));
  throw switch_->error(entry, code);
}

void Association::fail(const std::exception_ptr& error) {
  const std::lock_guard lock{mutex_};
  if (!failure_ && xid_) failure_ = error;
}

std::exception_ptr Association::failure() const {
  const std::lock_guard lock{mutex_};
  return failure_;
}

Association::State Association::close() {
  const std::lock_guard lock{mutex_};
  return std::exchange(is_closed_, true) ? State::gone : state_;
}

}  // namespace troth::xa

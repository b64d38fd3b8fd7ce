#include <troth/asio.hpp>

#include "base/tasks/asio_driver.hpp"
#include "coordinator/runtime.hpp"
#include "coordinator/scopes/callers.hpp"
#include "coordinator/scopes/ending.hpp"
#include "coordinator/scopes/propagation.hpp"
#include "coordinator/scopes/scoped_executor.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/this_coro.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace troth::detail {
namespace {

namespace asio = boost::asio;

asio::awaitable<bool> is_cancelled() {
  const asio::cancellation_state state = co_await asio::this_coro::cancellation_state;
  co_return state.cancelled() != asio::cancellation_type::none;
}

/// If the loop is destroyed before the result is taken, that ends the scope.
Task<std::unique_ptr<Scope>> scope_of(Task<std::shared_ptr<Frame>> opening) {
  std::shared_ptr<Frame> frame = co_await std::move(opening);
  co_return std::make_unique<Scope>(ScopeAccess::make(std::move(frame)));
}

/// Runs on the scope's own executor, as a thread of execution of its own.
asio::awaitable<void> run_in_scope(Scope& scope, const Options& options, const AsyncBody& body,
                                   bool body_commits) {
  Frame& frame = *ScopeAccess::frame(scope);
  std::exception_ptr error;
  bool a_failure = false;
  try {
    frame.transaction().throw_if_aborted();
    a_failure = co_await body(scope);
  } catch (...) {
    error = std::current_exception();
  }

  if (frame.is_open()) {
    co_await asio::this_coro::throw_if_cancelled(false);
    const bool cancelled = co_await is_cancelled();
    if (cancelled) frame.cancel();
    Task<> ending =
        error ? body_threw(frame, options, error) : body_returned(frame, a_failure || body_commits);
    co_await std::move(ending);
  }
  if (error) std::rethrow_exception(error);
}

}  // namespace

void check_may_suspend() { refuse_a_threads_scope(); }

void start_operation(const asio::any_io_executor& executor, asio::cancellation_slot slot, Task<> task) {
  using Interject = std::function<void(void (*)())>;
  struct OnCancel {
    std::shared_ptr<Interject> interject;
    void operator()(asio::cancellation_type /*type*/) const { (*interject)(cancel_this_coroutine); }
  };
  // The slot is filled first, because on another thread the task may end, and clear it, at once.
  const auto interject = std::make_shared<Interject>();
  if (slot.is_connected()) slot.emplace<OnCancel>(OnCancel{interject});
  *interject = spawn(executor, std::move(task));
}

asio::awaitable<void> run_coroutine(Manager& manager, const Options& options, const AsyncBody& body,
                                    SourceLine where, bool body_commits) {
  const asio::any_io_executor executor = co_await asio::this_coro::executor;
  const bool throws_if_cancelled = co_await asio::this_coro::throw_if_cancelled();
  for (int attempt = 1;; ++attempt) {
    Task<std::unique_ptr<Scope>> opening = scope_of(open_for_coroutine(
        ManagerAccess::scopes(manager), options, where, body_commits ? Ender::caller : Ender::run));
    const std::unique_ptr<Scope> opened = co_await std::move(opening);
    Scope& scope = *opened;
    const std::shared_ptr<Frame> frame = ScopeAccess::frame(scope);

    // From here the scope must be ended by a task, and not by its destructor, which would block.
    co_await asio::this_coro::throw_if_cancelled(false);
    const bool cancelled = co_await is_cancelled();
    if (cancelled && throws_if_cancelled) frame->cancel();
    const asio::any_io_executor scoped = ScopedExecutor{executor, frame};
    std::exception_ptr error;
    try {
      co_await asio::co_spawn(scoped, run_in_scope(scope, options, body, body_commits), asio::use_awaitable);
    } catch (...) {
      error = std::current_exception();
    }
    co_await asio::this_coro::throw_if_cancelled(throws_if_cancelled);

    const std::optional<Duration> pause = ScopeAccess::retry_pause(scope, options, attempt);
    if (!pause && error) std::rethrow_exception(error);
    if (!pause) co_return;
    asio::steady_timer timer{executor, *pause};
    co_await timer.async_wait(asio::use_awaitable);
  }
}

asio::awaitable<CallReceipt> join_coroutine(Manager& manager, std::string token, const Options& options,
                                            const AsyncBody& body, SourceLine where) {
  const asio::any_io_executor executor = co_await asio::this_coro::executor;
  Task<std::unique_ptr<Visit>> entering = enter(manager, std::move(token));
  const std::unique_ptr<Visit> visit = co_await std::move(entering);
  const bool throws_if_cancelled = co_await asio::this_coro::throw_if_cancelled();
  co_await asio::this_coro::throw_if_cancelled(false);
  std::exception_ptr error;
  try {
    const std::shared_ptr<Frame> frame = visit->frame();
    const bool cancelled = co_await is_cancelled();
    if (cancelled && throws_if_cancelled) throw Error{"the call was cancelled"};
    const asio::any_io_executor scoped = ScopedExecutor{executor, frame};
    const Options own = visit->options_from(options);
    const AsyncBody noted = [&](Scope& scope) {
      visit->note(scope);
      return body(scope);
    };
    co_await asio::co_spawn(scoped, run_coroutine(manager, own, noted, where, false), asio::use_awaitable);
  } catch (...) {
    error = std::current_exception();
  }
  Task<CallReceipt> leaving = visit->leave(error);
  CallReceipt receipt = co_await std::move(leaving);
  co_await asio::this_coro::throw_if_cancelled(throws_if_cancelled);
  co_return receipt;
}

}  // namespace troth::detail

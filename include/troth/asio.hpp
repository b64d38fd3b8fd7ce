#pragma once

// Scopes for Boost.Asio coroutines. Link troth::asio.
//
// The transaction follows the coroutine, not the thread: a body runs on an executor that carries its
// scope. So Manager::current works in it, and a coroutine spawned on that executor is in the scope too.
// With this header every troth::Task is an Asio operation: `co_await tx.on(db).async_exec(...)`.
//
// A cancellation before the commit point rolls the transaction back. After it, it changes nothing.

#include <troth/transactional.hpp>

#include <boost/asio/any_io_executor.hpp>
#include <boost/asio/associated_cancellation_slot.hpp>
#include <boost/asio/associated_executor.hpp>
#include <boost/asio/async_result.hpp>
#include <boost/asio/awaitable.hpp>
#include <boost/asio/post.hpp>

#include <functional>
#include <optional>
#include <utility>

namespace boost::asio::detail {

/// Boost 1.81 cannot co_await an operation that gives an exception or a value: it lacks this operator.
template <class Result>
requires std::same_as<decltype(Result::ex_), std::exception_ptr*> &&
    std::is_pointer_v<decltype(Result::value_)>
bool operator*(const Result& result) { return *result.ex_ != nullptr; }

}  // namespace boost::asio::detail

namespace troth {
namespace detail {

/// g++ 12 frees twice what a braced temporary or a lambda owns, if that is written inside a co_await.
template <class Argument>
constexpr void refuse_owning_temporary() {
#if !defined(__clang__) && defined(__GNUC__) && __GNUC__ < 13
  static_assert(
      std::is_lvalue_reference_v<Argument> || std::is_trivially_destructible_v<Argument>,
      "g++ 12 miscompiles this temporary inside co_await: give the options, and a body that captures "
      "objects by value, a name first, and pass that name");
#endif
}

/// Throws IllegalState if this thread is inside a Manager::begin, which other coroutines would join.
void check_may_suspend();
void start_operation(const boost::asio::any_io_executor& executor, boost::asio::cancellation_slot slot,
                     Task<> task);

template <class Token>
struct AsioBridge {
  template <class T, class Handler>
  static Task<> complete(Task<T> task, Handler handler, std::exception_ptr error) {
    std::conditional_t<std::is_void_v<T>, std::tuple<>,
                       std::tuple<std::conditional_t<std::is_void_v<T>, int, T>>>
        value;
    try {
      Task<T> running = std::move(task);  // If it is abandoned, it goes before the handler that it works for.
      if (error) std::rethrow_exception(error);
      if constexpr (std::is_void_v<T>) {
        co_await std::move(running);
      } else {
        std::get<0>(value) = co_await std::move(running);
      }
    } catch (...) {
      error = std::current_exception();
    }
    const auto executor = boost::asio::get_associated_executor(handler);
    boost::asio::post(executor, [done = std::move(handler), error, result = std::move(value)]() mutable {
      boost::asio::get_associated_cancellation_slot(done).clear();
      std::apply([&](auto&... values) { std::move(done)(error, std::move(values)...); }, result);
    });
  }

  template <class T, class GivenToken>
  static auto initiate(Task<T> task, GivenToken& token) {
    using Value = std::conditional_t<std::is_void_v<T>, int, T>;
    using Signature =
        std::conditional_t<std::is_void_v<T>, void(std::exception_ptr), void(std::exception_ptr, Value)>;
    const auto start = [](auto handler, Task<T> work) {
      std::exception_ptr misuse;
      try {
        check_may_suspend();
      } catch (const IllegalState&) {
        misuse = std::current_exception();
      }
      const boost::asio::any_io_executor executor = boost::asio::get_associated_executor(handler);
      const boost::asio::cancellation_slot slot = boost::asio::get_associated_cancellation_slot(handler);
      start_operation(executor, slot, complete(std::move(work), std::move(handler), misuse));
    };
    return boost::asio::async_initiate<Token, Signature>(start, token, std::move(task));
  }
};

/// Gives whether it returned a failure.
using AsyncBody = std::function<boost::asio::awaitable<bool>(Scope&)>;

boost::asio::awaitable<void> run_coroutine(Manager& manager, const Options& options, const AsyncBody& body,
                                           SourceLine where, bool body_commits);

template <class Body>
using AsyncResult = typename std::invoke_result_t<Body&, Scope&>::value_type;

template <class Body, class Result>
boost::asio::awaitable<bool> call_body(Body& body, Scope& scope, std::optional<Result>& result) {
  if constexpr (std::is_void_v<AsyncResult<Body>>) {
    co_await body(scope);
    co_return false;
  } else {
    result.emplace(co_await body(scope));
    co_return is_failure(*result);
  }
}

template <class Body>
boost::asio::awaitable<AsyncResult<Body>> run_async(Manager& manager, Options options, Body body,
                                                    SourceLine where, bool body_commits) {
  using Result = AsyncResult<Body>;
  std::optional<std::conditional_t<std::is_void_v<Result>, bool, Result>> result;
  const AsyncBody erased = [&](Scope& scope) { return call_body(body, scope, result); };
  co_await run_coroutine(manager, options, erased, where, body_commits);
  if constexpr (!std::is_void_v<Result>) co_return std::move(*result);
}

boost::asio::awaitable<CallReceipt> join_coroutine(Manager& manager, std::string token,
                                                   const Options& options, const AsyncBody& body,
                                                   SourceLine where);

template <class Body>
boost::asio::awaitable<CallReceipt> join_async(Manager& manager, std::string token, Options options,
                                               Body body, SourceLine where) {
  using Result = AsyncResult<Body>;
  std::optional<std::conditional_t<std::is_void_v<Result>, bool, Result>> result;
  const AsyncBody erased = [&](Scope& scope) { return call_body(body, scope, result); };
  co_return co_await join_coroutine(manager, std::move(token), options, erased, where);
}

template <class T>
struct CoroutineRunner<boost::asio::awaitable<T>> {
  template <class Start>
  static boost::asio::awaitable<T> run(Manager* manager, const Options& options, Start start,
                                       SourceLine where) {
    if (manager == nullptr) return run_plain(std::move(start));
    auto body = [kept = std::move(start)](Scope& /*scope*/) mutable { return kept(); };
    return run_async(*manager, options, std::move(body), where, false);
  }

  template <class Start>
  static boost::asio::awaitable<T> run_plain(Start start) {
    co_return co_await start();
  }
};

}  // namespace detail

/// Manager::run for a body that returns `asio::awaitable<T>`. It keeps copies of the options and the body.
template <std::same_as<Options> Given = Options, std::invocable<Scope&> Body>
[[nodiscard]] auto async_run(Manager& manager, Given&& options, Body&& body,
                             SourceLine where = SourceLine{}) {
  detail::refuse_owning_temporary<Given>();
  return async_run(manager, std::as_const(options), std::forward<Body>(body), where);
}

template <std::invocable<Scope&> Body>
[[nodiscard]] auto async_run(Manager& manager, const Options& options, Body&& body,
                             SourceLine where = SourceLine{}) {
  detail::refuse_owning_temporary<Body>();
  return detail::run_async(manager, options, std::forward<Body>(body), where, false);
}

template <std::invocable<Scope&> Body>
[[nodiscard]] auto async_run(Manager& manager, Body&& body, SourceLine where = SourceLine{}) {
  const Options defaults;
  return async_run(manager, defaults, std::forward<Body>(body), where);
}

/// Manager::join for a body that returns an `asio::awaitable`. It keeps copies of its arguments.
template <std::same_as<Options> Given = Options, std::invocable<Scope&> Body>
[[nodiscard]] auto async_join(Manager& manager, std::string_view token, Given&& options, Body&& body,
                              SourceLine where = SourceLine{}) {
  detail::refuse_owning_temporary<Given>();
  return async_join(manager, token, std::as_const(options), std::forward<Body>(body), where);
}

template <std::invocable<Scope&> Body>
[[nodiscard]] auto async_join(Manager& manager, std::string_view token, const Options& options, Body&& body,
                              SourceLine where = SourceLine{}) {
  detail::refuse_owning_temporary<Body>();
  return detail::join_async(manager, std::string{token}, options, std::forward<Body>(body), where);
}

template <std::invocable<Scope&> Body>
[[nodiscard]] auto async_join(Manager& manager, std::string_view token, Body&& body,
                              SourceLine where = SourceLine{}) {
  const Options defaults;
  return async_join(manager, token, defaults, std::forward<Body>(body), where);
}

/// Manager::begin for coroutines, whose destructors cannot wait. The body ends the scope itself, with
/// `co_await scope.async_commit()`. If it does not, the scope rolls back.
template <std::same_as<Options> Given = Options, std::invocable<Scope&> Body>
[[nodiscard]] auto async_begin(Manager& manager, Given&& options, Body&& body,
                               SourceLine where = SourceLine{}) {
  detail::refuse_owning_temporary<Given>();
  return async_begin(manager, std::as_const(options), std::forward<Body>(body), where);
}

template <std::invocable<Scope&> Body>
[[nodiscard]] auto async_begin(Manager& manager, const Options& options, Body&& body,
                               SourceLine where = SourceLine{}) {
  detail::refuse_owning_temporary<Body>();
  return detail::run_async(manager, options, std::forward<Body>(body), where, true);
}

}  // namespace troth

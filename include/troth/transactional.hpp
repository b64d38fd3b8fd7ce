#pragma once

// Declarative scopes: options are declared once, and the call site has no transaction code.
// Inside a method, Manager::current gives the scope.

#include <troth/attributes.hpp>
#include <troth/manager.hpp>

#include <functional>
#include <memory>
#include <source_location>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

namespace troth {
namespace detail {

/// How the calls of one method run.
struct Advice {
  Manager* manager = nullptr;  ///< Null if they run in no scope.
  Options options{};
};

/// Runs a coroutine in a scope. <troth/asio.hpp> defines it for Asio's.
template <class Coroutine>
struct CoroutineRunner;

/// A retry calls again with the same arguments, so with retry they are passed as lvalues.
template <class... Arguments, class Function>
std::invoke_result_t<Function&, Arguments...> call_once([[maybe_unused]] bool retries, Function& function,
                                                        Arguments&... values) {
  if constexpr (std::invocable<Function&, Arguments&...>) {
    if (retries) return std::invoke(function, values...);
  }
  return std::invoke(function, static_cast<Arguments&&>(values)...);
}

/// A coroutine starts later, so the function and the arguments are kept for it.
template <class Result, class... Kept, class Function>
Result start_advised(const Advice& advice, SourceLine where, Function function, std::tuple<Kept...> kept) {
  auto start = [retries = advice.options.retry.attempts > 1, own = std::move(function),
                values = std::move(kept)]() mutable {
    return std::apply([&](auto&... each) { return call_once<Kept...>(retries, own, each...); }, values);
  };
  return CoroutineRunner<Result>::run(advice.manager, advice.options, std::move(start), where);
}

template <class Function, class... Arguments>
decltype(auto) call_advised(const Advice& advice, SourceLine where, Function&& function,
                            Arguments&&... arguments) {
  using Result = std::invoke_result_t<Function&, Arguments...>;
  const bool retries = advice.options.retry.attempts > 1;
  if (retries && !std::invocable<Function&, Arguments&...>) {
    throw ConfigError{
        "the options of " + quote(advice.options.name) +
        " set retry, but a call consumes its arguments\nhint: take them by reference, or make them copyable"};
  }
  if constexpr (!Lazy<Result>) {
    const auto body = [&](Scope& /*scope*/) -> Result {
      return call_once<Arguments...>(retries, function, arguments...);
    };
    if (advice.manager == nullptr) return call_once<Arguments...>(retries, function, arguments...);
    return advice.manager->run(advice.options, body, where);
  } else if constexpr ((std::constructible_from<std::decay_t<Arguments>, Arguments> && ...) &&
                       std::invocable<Function&, std::decay_t<Arguments>...>) {
    return start_advised<Result>(
        advice, where, std::forward<Function>(function),
        std::tuple<std::decay_t<Arguments>...>{std::forward<Arguments>(arguments)...});
  } else {
    // It takes a mutable reference, or what cannot be copied. Then the caller's lvalues must outlive it.
    return start_advised<Result>(advice, where, std::forward<Function>(function),
                                 std::tuple<Arguments...>{std::forward<Arguments>(arguments)...});
  }
}

/// Lets each coroutine that a wrapper starts keep the callable alive.
template <class Callable>
struct SharedCall {
  template <class... Arguments>
  std::invoke_result_t<Callable&, Arguments...> operator()(Arguments&&... arguments) const {
    return std::invoke(*callable, std::forward<Arguments>(arguments)...);
  }
  std::shared_ptr<Callable> callable;
};

/// For a lambda, the name of the function that it is written in. For any other, `name`.
[[nodiscard]] std::string_view method_around(std::string_view name, std::string_view signature);

/// The method and line of a call. As a default argument it gives the caller's.
struct Caller {
  explicit Caller(const char* name = __builtin_FUNCTION(), const char* file = __builtin_FILE(),
                  int line = __builtin_LINE(),
#ifdef __cpp_lib_source_location
                  const char* signature = std::source_location::current().function_name())
#else
                  const char* signature = "")
#endif
      : function(method_around(name, signature)), where(file, line) {
  }

  std::string_view function;
  SourceLine where;
};

}  // namespace detail

/// Applies attributes to calls. Each method is resolved once. Copies share that. Thread-safe.
/// The managers must outlive it, its proxies and its wrappers.
class Transactional {
 public:
  /// Throws ConfigError if an attribute names a manager that is not among these.
  explicit Transactional(std::vector<Manager*> managers,
                         std::shared_ptr<const AttributeSource> source = std::make_shared<DeclaredInCode>());
  explicit Transactional(Manager& manager,
                         std::shared_ptr<const AttributeSource> source = std::make_shared<DeclaredInCode>())
      : Transactional(std::vector{&manager}, std::move(source)) {}

  /// For the body of a method: `return transactional.within(*this, [&] { ... });`. The method's options
  /// then hold for every call of it, also for one from the same object, and if it is private.
  /// In a coroutine, write `co_return co_await`, so that what the body captures outlives it.
  template <class Object, class Body>
  decltype(auto) within(const Object& object, Body&& body, detail::Caller caller = detail::Caller{}) const {
    return detail::call_advised(advice_for(&typeid(object), caller.function), caller.where,
                                std::forward<Body>(body));
  }

  /// A callable that runs this one with the options that the source has for `name`.
  template <class Callable>
  [[nodiscard]] auto wrap(std::string_view name, Callable callable, SourceLine where = SourceLine{}) const {
    return wrap_in(advice_for(nullptr, name), std::move(callable), where);
  }

  /// A callable that runs this one with these options.
  template <class Callable>
  [[nodiscard]] auto wrap(const Attribute& attribute, Callable callable,
                          SourceLine where = SourceLine{}) const {
    return wrap_in(advice_from(attribute), std::move(callable), where);
  }

 private:
  template <class Service>
  friend class Proxy;
  struct State;

  template <class Callable>
  static auto wrap_in(detail::Advice advice, Callable callable, SourceLine where) {
    return [advice = std::move(advice), callable = std::make_shared<Callable>(std::move(callable)),
            where]<class... Arguments>(Arguments&&... arguments) -> decltype(auto) {
      return detail::call_advised(advice, where, detail::SharedCall<Callable>{callable},
                                  std::forward<Arguments>(arguments)...);
    };
  }

  [[nodiscard]] const detail::Advice& advice_for(const std::type_info* type, std::string_view name) const;
  [[nodiscard]] detail::Advice advice_from(Attribute attribute) const;
  void check(const std::type_info* type) const;

  std::shared_ptr<State> state_;
};

/// Stands in for a service object, which must outlive it. Derive from it, and list the methods:
///
///     struct OrdersProxy : troth::Proxy<Orders> {
///       using Proxy::Proxy;
///       TROTH_FORWARD(place)
///       TROTH_FORWARD(find)
///     };
///
/// A call that the service makes on itself does not pass the proxy: see Transactional::within.
template <class Service>
class Proxy {
 public:
  /// Throws ConfigError if the declarations of the service's class, or of its bases, are bad.
  Proxy(Transactional transactional, Service& service)
      : transactional_(std::move(transactional)), service_(&service) {
    transactional_.check(&typeid(service));
  }

 protected:
  template <class Call, class... Arguments>
  decltype(auto) forward_call(std::string_view name, SourceLine where, Call call,
                              Arguments&&... arguments) const {
    return detail::call_advised(transactional_.advice_for(&typeid(*service_), name), where,
                                std::bind_front(call, service_), std::forward<Arguments>(arguments)...);
  }

 private:
  Transactional transactional_;
  Service* service_;
};

}  // namespace troth

/// In a troth::Proxy, defines a method that calls the service's method of that name in its scope.
#define TROTH_FORWARD(name)                                                                                 \
  template <class... Arguments>                                                                             \
  decltype(auto) name(Arguments&&... arguments) const {                                                     \
    const auto call = [](auto* service, auto&&... values) -> decltype(service->name(                        \
                                                              std::forward<decltype(values)>(values)...)) { \
      return service->name(std::forward<decltype(values)>(values)...);                                      \
    };                                                                                                      \
    return this->forward_call(#name, troth::SourceLine{}, call, std::forward<Arguments>(arguments)...);     \
  }

#pragma once

#include "base/tasks/detached.hpp"
#include "resources/sql/conventions.hpp"

#include <variant>

namespace troth::sql {

/// What a blocking connect gave, or why there was no attempt or no end of one.
template <class Attempt>
using Dialled = std::variant<Attempt, std::string>;

/// Fetches the credentials and calls `connect` with them. Both may block, so that is on a thread which nobody
/// has to wait for.
template <class Attempt, class Connect>
Task<Dialled<Attempt>> dial(CredentialSource source, Connect connect, Limits limits) {
  auto call = [source = std::move(source), connect = std::move(connect)]() -> Dialled<Attempt> {
    Credentials login;
    try {
      if (source) login = source();
      // It could not reach the server whole.
      if ((login.user.value_or("") + login.password.value_or("")).find('\0') != std::string::npos)
        throw ConfigError{"the user or the password holds a NUL"};
    } catch (...) {
      return "there are no credentials: " + describe(std::current_exception());
    }
    return connect(login);
  };
  std::optional<Dialled<Attempt>> dialled =
      co_await detail::detached(std::move(call), limits.deadline, limits.interrupt);
  co_return std::move(dialled).value_or("the attempt was cut short");
}

}  // namespace troth::sql

#include "resources/sql/presence.hpp"

#include "resources/sql/server.hpp"

#include <set>

namespace troth::sql {
namespace {

constexpr Duration first_pause{20};
constexpr Duration longest_pause{500};
/// How long a living run may take to give a sign.
constexpr Duration patience{1500};
/// What a process sent just before it died has arrived after this long.
constexpr Duration between_signs{300};

}  // namespace

Task<> Presence::show() {
  if (tried_.is_set()) co_return;
  if (!is_kept_.exchange(true)) server_.errands().spawn(keep());
  co_await wait({.event = &tried_, .deadline = after(session_patience)});
  tried_.set();
}

Task<> Presence::keep() {
  for (Duration pause = first_pause;; pause = std::min(pause * 2, longest_pause)) {
    try {
      const Limits limits{after(longest_own_connect)};
      const std::unique_ptr<Connection> connection = co_await server_.connect(Purpose::presence, limits);
      tried_.set();
      if (connection->is_pooled()) co_return;  // It has no session of its own.
      co_await wait({.descriptor = connection->socket()});
      pause = first_pause;
    } catch (...) {
      tried_.set();  // The transactions report that.
    }
    co_await sleep_for(pause);
  }
}

Task<std::optional<bool>> Presence::look_for(RunId run) {
  Signs signs = co_await server_.signs_of(run);
  const std::optional<bool> no = signs.may_be_hidden ? std::nullopt : std::optional{false};
  std::set<std::string> seen;
  // One new sign may have been on its way when the process died. A second, later one cannot.
  for (int round = 0; round < 2 && !signs.names.empty(); ++round) {
    if (round > 0) {
      co_await sleep_for(between_signs);
      signs = co_await server_.signs_of(run);
    }
    seen.insert(signs.names.begin(), signs.names.end());
    if (signs.presence) {
      const Fate fate = co_await server_.end_session(*signs.presence);
      if (fate != Fate::ending) co_return std::nullopt;
    }
    const auto is_new = [&](const std::string& name) { return !seen.contains(name); };
    for (const Deadline deadline = after(patience); std::ranges::none_of(signs.names, is_new);) {
      if (Deadline::clock::now() > deadline) co_return no;
      co_await sleep_for(poll_interval);
      signs = co_await server_.signs_of(run);
    }
    if (round > 0) co_return true;
  }
  co_return no;
}

}  // namespace troth::sql

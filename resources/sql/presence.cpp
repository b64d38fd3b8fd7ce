#include "resources/sql/presence.hpp"

#include "resources/sql/server.hpp"

#include <set>

namespace troth::sql {
namespace {

/// By then, a server that went down has closed the other connections too.
constexpr Duration pause_before_return{100};
constexpr int most_attempts = 3;
constexpr Duration pause_after_failure{5000};
/// How long a living run may take to give a sign.
constexpr Duration patience{1500};
/// What a process sent just before it died has arrived after this long.
constexpr Duration between_signs{300};
/// How long a living run is usually away. Each start after a crash waits this long, on a local journal.
constexpr Duration short_absence{250};

}  // namespace

Task<> Presence::show() {
  is_needed_ = true;
  const Event tried = start();
  if (tried.is_set()) co_return;
  co_await wait({.event = &tried, .deadline = after(session_patience)});
  tried.set();
}

void Presence::resume() {
  if (is_needed_) start();
}

Event Presence::start() {
  const std::lock_guard lock{mutex_};
  if (is_kept_ || Deadline::clock::now() < not_before_) return tried_;
  tried_ = Event{};
  server_.errands().spawn(keep(tried_));
  is_kept_ = true;
  return tried_;
}

Task<> Presence::keep(Event tried) {
  int failures = 0;
  do {
    try {
      const Limits limits{after(longest_own_connect)};
      const std::unique_ptr<Connection> connection = co_await server_.connect(Purpose::presence, limits);
      tried.set();
      if (connection->is_pooled()) co_return;  // It has no session of its own.
      co_await wait({.descriptor = connection->socket()});
      failures = 0;
    } catch (...) {
      tried.set();  // The transactions report that.
      ++failures;
    }
    co_await sleep_for(pause_before_return);
  } while (failures < most_attempts && !server_.seems_down());

  const std::lock_guard lock{mutex_};
  is_kept_ = false;
  if (failures > 0) not_before_ = after(pause_after_failure);
}

Task<std::optional<bool>> Presence::look_for(RunId run) {
  Signs signs = co_await server_.signs_of(run);
  // Another process that doubts the run may have just ended its session.
  const Deadline is_back = after(has_peers_ ? patience : short_absence);
  while (signs.names.empty() && Deadline::clock::now() < is_back) {
    co_await sleep_for(poll_interval);
    signs = co_await server_.signs_of(run);
  }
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
      if (fate == Fate::out_of_reach) co_return std::nullopt;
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

#include "resources/sql/orphans.hpp"

#include "resources/sql/server.hpp"

namespace troth::sql {
namespace {

constexpr Duration first_pause{50};
constexpr Duration longest_pause{1000};
/// PgBouncer keeps a request in its queue for this long by default.
constexpr Duration longest_queue{120'000};

}  // namespace

struct Orphans::Orphan {
  Session session;
  Event tried{};
  Event answered{};
  Event ended{};
  // These need the mutex.
  std::optional<Xid> xid{};
  std::string trouble{};
};

Orphans::Handle Orphans::adopt(const Connection& connection) {
  return connection.may_hold_locks() ? adopt(connection.session()) : nullptr;
}

Orphans::Handle Orphans::adopt(Session session, std::optional<Xid> xid) {
  Handle orphan = std::make_shared<Orphan>(Orphan{.session = std::move(session), .xid = std::move(xid)});
  {
    const std::lock_guard lock{mutex_};
    orphans_.push_back(orphan);
    if (count_) ++*count_;
  }
  try {
    server_.errands().spawn(pursue(orphan));
  } catch (const std::system_error&) {
    // There is no thread to be had. The next scan ends it.
  }
  return orphan;
}

std::vector<Orphans::Handle> Orphans::all() {
  const std::lock_guard lock{mutex_};
  return {orphans_.begin(), orphans_.end()};
}

std::string Orphans::obstacle_of(const Orphan& orphan) {
  const std::lock_guard lock{mutex_};
  return "Troth gave up the connection of " + orphan.session.title + " on " + server_.address() +
         ", which may still hold locks, and has not seen it end" +
         (orphan.trouble.empty() ? "" : ": " + orphan.trouble);
}

Task<> Orphans::try_to_end(Handle orphan) {
  std::string trouble;
  try {
    const Fate fate = co_await server_.end_session(orphan->session);
    orphan->answered.set();
    bool is_gone = fate == Fate::gone;
    if (!is_gone) is_gone = co_await server_.end_and_outwait(orphan->session);
    if (is_gone) orphan->ended.set();
  } catch (...) {
    const std::string message = describe(std::current_exception());
    trouble = detail::split_hint(message).cause;
  }
  const std::lock_guard lock{mutex_};
  orphan->trouble = std::move(trouble);
  if (orphan->ended.is_set() && orphans_.remove(orphan) > 0 && count_) --*count_;
  orphan->tried.set();
}

Task<> Orphans::pursue(Handle orphan) {
  const Deadline forgotten_by_the_pooler = after(longest_queue);
  for (Duration pause = first_pause; !orphan->ended.is_set(); pause = std::min(pause * 2, longest_pause)) {
    co_await try_to_end(orphan);
    co_await wait({.event = &orphan->ended, .deadline = after(pause)});
  }
  if (!orphan->session.may_turn_up_later) co_return;
  for (Duration pause = longest_pause; Deadline::clock::now() < forgotten_by_the_pooler; pause *= 2) {
    co_await sleep_for(pause);
    co_await try_to_end(orphan);
  }
}

Task<> Orphans::outwait(Handle orphan) {
  if (!orphan) co_return;
  co_await wait({.event = &orphan->tried, .deadline = after(session_patience)});
  if (!orphan->answered.is_set()) throw Unavailable{obstacle_of(*orphan)};
  if (!orphan->ended.is_set()) throw ResourceError{obstacle_of(*orphan)};
}

Task<> Orphans::see_off(Handle orphan, Xid xid) {
  if (!orphan) co_return;
  {
    const std::lock_guard lock{mutex_};
    orphan->xid = std::move(xid);
  }
  co_await outwait(std::move(orphan));
}

Task<> Orphans::end_those_of(Xid xid) {
  for (const Handle& orphan : all()) {
    if (const std::lock_guard lock{mutex_}; orphan->xid != xid) continue;
    co_await try_to_end(orphan);
    if (!orphan->ended.is_set())
      throw ResourceError{obstacle_of(*orphan) + "\nhint: end it on the server, or wait for it to end"};
  }
}

Task<> Orphans::report_in(Scan& scan) {
  const std::vector<Handle> left = all();
  std::vector<Task<>> attempts;
  attempts.reserve(left.size());
  for (const Handle& orphan : left) attempts.push_back(try_to_end(orphan));
  co_await troth::all(std::move(attempts));

  for (const Handle& orphan : left) {
    if (orphan->ended.is_set()) continue;
    const std::string obstacle = obstacle_of(*orphan);
    const std::lock_guard lock{mutex_};
    if (orphan->xid) {
      scan.prepared.push_back({.id = to_string(*orphan->xid), .obstacle = obstacle});
    } else {
      scan.warnings.push_back(obstacle + "\nhint: end it on the server, or wait for it to end");
    }
  }
}

void Orphans::settle() {
  const auto first_attempts = [](std::vector<Handle> left, Deadline deadline) -> Task<> {
    for (const Handle& orphan : left) co_await wait({.event = &orphan->tried, .deadline = deadline});
  };
  block_on(first_attempts(all(), after(session_patience)));
}

}  // namespace troth::sql

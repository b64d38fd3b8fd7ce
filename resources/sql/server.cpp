#include "resources/sql/server.hpp"

#include <set>

namespace troth::sql {

Server::Server(const ResourceContext& context, std::string address, const PoolOptions& options)
    : name_(context.name),
      address_(std::move(address)),
      run_(context.run),
      log_(context.log),
      options_(checked(name_, options)),
      orphans_(*this, context),
      presence_(*this, context.has_peers),
      pool_(*this, context, options_, Pool::Kind::transactions,
            [this](Limits limits) { return connect(pool_purpose_, limits); }),
      own_pool_(*this, context, for_own_pool(options_, own_connections - 1), Pool::Kind::consulting,
                [this](Limits limits) { return connect(Purpose::own_work, limits); }) {}

void Server::close() {
  if (home_.is_inherited()) return;
  orphans_.settle();
  errands_.stop();
}

bool Server::seems_down() { return own_pool_.is_latest_closed(); }

ResourceError Server::not_the_preparer() const {
  return ResourceError{address_ +
                       " is not the server that prepared the branch\nhint: point the url of resource " +
                       quote(name_) + " at that server again"};
}

Task<bool> Server::end_and_outwait(Session session) {
  for (const Deadline deadline = after(session_patience);;) {
    const Fate fate = co_await end_session(session);
    if (fate == Fate::gone) co_return true;
    if (Deadline::clock::now() > deadline) co_return false;
    co_await sleep_for(poll_interval);
  }
}

/// Gives those that still have a session.
Task<std::vector<RunId>> Server::outwait_dead_runs(const ScanRequest& request) {
  std::set<RunId> lingering;
  for (const Deadline deadline = after(session_patience); !request.dead_runs.empty();) {
    const RunSessions sessions = co_await sessions_of(request.dead_runs);
    lingering.clear();
    for (const auto& session : sessions) {
      lingering.insert(session.first);
      if (request.end_sessions) co_await end_session(session.second);
    }
    if (lingering.empty() || Deadline::clock::now() > deadline) break;
    co_await sleep_for(poll_interval);
  }
  co_return std::vector<RunId>(lingering.begin(), lingering.end());
}

Task<Scan> Server::scan(const ScanRequest& request, Task<std::vector<Check>> vitals) {
  own_pool_.trim(1);
  if (!request.was_used) {
    const bool is_idle = co_await is_standby_with_no_branch();
    if (is_idle) co_return Scan{.server = "a standby at " + address_};
  }
  // A prepare can outlive its client. Only when that session is gone is the list complete.
  std::vector<RunId> lingering = co_await outwait_dead_runs(request);
  Scan unended;
  co_await orphans_.report_in(unended);

  Scan scan = co_await list_prepared(request);
  presence_.resume();
  try {
    const std::vector<Check> checks = co_await std::move(vitals);
    for (const Check& each : checks) {
      if (each.level == Check::Level::problem) scan.warnings.push_back(each.finding + "\nhint: " + each.fix);
    }
  } catch (const std::exception&) {
    // Advice must not stop recovery.
    scan.warnings.push_back("its settings could not be checked: " + describe(std::current_exception()));
  }
  scan.lingering_runs = std::move(lingering);
  scan.warnings.insert(scan.warnings.end(), unended.warnings.begin(), unended.warnings.end());
  for (PreparedBranch& branch : unended.prepared) {
    if (std::ranges::count(scan.prepared, branch.id, &PreparedBranch::id) == 0)
      scan.prepared.push_back(std::move(branch));
  }
  co_return scan;
}

Task<Ending> Server::finish(const Xid& xid, Ending ending, std::string preparer) {
  co_await orphans_.end_those_of(xid);
  co_return co_await finish_prepared(xid, ending, preparer);
}

}  // namespace troth::sql

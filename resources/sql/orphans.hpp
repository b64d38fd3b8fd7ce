#pragma once

#include "resources/sql/connection.hpp"

#include <troth/resource.hpp>

#include <list>
#include <memory>
#include <mutex>

namespace troth::sql {

class Server;

/// The sessions whose connection this process has given up. Thread-safe.
///
/// To close a socket proves nothing: the server may not hear of it for hours, and until then the session
/// keeps its locks, and may still run what it was sent. So each is ended from another connection, until it is
/// gone.
class Orphans {
 public:
  struct Orphan;
  using Handle = std::shared_ptr<Orphan>;

  Orphans(Server& server, const ResourceContext& context)
      : server_(server), count_(context.unended_sessions) {}

  /// Has the connection's session ended in the background, if it may hold anything. Otherwise gives null.
  Handle adopt(const Connection& connection);
  /// With an `xid`, scans list that branch until the session has ended.
  Handle adopt(Session session, std::optional<Xid> xid = std::nullopt);

  /// Waits a moment for the end of the session, and throws if it has not come.
  Task<> outwait(Handle orphan);
  /// The same, for a session that has that branch's work. If it throws, scans list the branch until the end.
  Task<> see_off(Handle orphan, Xid xid);

  /// Ends the sessions that have that branch's work, or throws.
  Task<> end_those_of(Xid xid);

  /// Tries once more to end each, and adds those that are left.
  Task<> report_in(Scan& scan);

  /// Blocks for a moment, until each has been tried once.
  void settle();

 private:
  [[nodiscard]] std::vector<Handle> all();
  [[nodiscard]] std::string obstacle_of(const Orphan& orphan);
  Task<> pursue(Handle orphan);
  Task<> try_to_end(Handle orphan);

  Server& server_;
  std::shared_ptr<std::atomic<std::size_t>> count_;
  std::mutex mutex_;
  std::list<Handle> orphans_;
};

}  // namespace troth::sql

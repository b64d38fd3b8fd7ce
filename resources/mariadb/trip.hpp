#pragma once

#include "resources/mariadb/reports.hpp"
#include "resources/mariadb/statement_cache.hpp"
#include "resources/mariadb/wire.hpp"

#include <span>

namespace troth::mariadb {

struct Request {
  enum class Kind {
    script,         ///< Troth's own statements. Those after an error do not run.
    boundary,       ///< The same, to begin or end a branch. What it sets is no change of the session.
    risky_opening,  ///< If this one failed, a statement would commit by itself. So none is sent meanwhile.
    statement,      ///< One of the user's, which is prepared.
    text,           ///< One of the user's with no parameter and no semicolon, which is not.
  };

  [[nodiscard]] bool is_the_users() const { return kind == Kind::statement || kind == Kind::text; }

  Kind kind;
  Statement statement;
};

/// What a Trip needs of its connection.
struct Line {
  Wire wire;
  StatementCache cache;
  std::string address;
  Reports reports{};
  std::size_t longest_packet = SIZE_MAX;
};

struct Patience {
  Limits limits;
  /// If set, the server must also answer each script that soon after the reply before it.
  Duration for_a_script{0};
  Duration for_a_statement{0};  ///< The same, for each of the user's.
};

/// Sends requests in order, and waits for the server only where it must: for a statement that has yet to be
/// prepared, and before the replies could fill the socket.
class Trip {
 public:
  Trip(Line& line, std::span<const Request> requests, Patience patience)
      : line_(line), wire_(line.wire), requests_(requests), patience_(patience) {}

  /// A reply for each request. Once one is known to have failed, the rest are not sent, and have none. Some
  /// may have been sent before that, and have run.
  Task<std::vector<Reply>> travel();

 private:
  struct Sent {
    const Request* request;
    StatementCache::Prepared prepared;  // Null for text.
    bool assumes_utc;
  };

  Task<> send_text(const Request& request);
  Task<> send_statement(const Request& request);
  /// Null if the request has been dealt with in another way.
  Task<StatementCache::Prepared> prepare(const Request& request);
  Task<> read_all();
  Task<Reply> read_text(const Request& request);
  Task<Reply> read_execution(st_mysql_stmt* prepared, Limits limits);
  /// Ends the trip at a request that was not sent.
  Task<> give_up(Reply why);
  Task<> lose(const char* why);
  void note_success(Reply& reply, bool had_rows);
  /// Adds the latest error to a reply.
  [[nodiscard]] Reply failure(Reply reply, st_mysql_stmt* prepared = nullptr);
  [[nodiscard]] Limits limits_for(const Request& request) const;
  [[nodiscard]] bool is_broken() const { return !wire_.breakage().empty(); }

  Line& line_;
  Wire& wire_;
  std::span<const Request> requests_;
  Patience patience_;
  std::vector<Sent> unanswered_;
  std::size_t unanswered_bytes_ = 0;
  std::vector<Reply> replies_;
  bool has_failed_ = false;
};

/// The error for a connection that is broken.
[[nodiscard]] Reply loss_of(const Line& line, Reply so_far = {});

}  // namespace troth::mariadb

#pragma once

#include "resources/postgres/reply.hpp"

#include <troth/sql.hpp>

#include <vector>

namespace troth::postgres {

/// Whether a request may be prepared, and use what was.
enum class Caching {
  never,
  unless_it_returns_rows,  ///< A prepared query fails if a schema change has altered its columns.
  always,                  ///< The sender can start over.
};

struct Request {
  explicit Request(Statement what, bool alone = false) : statement(std::move(what)), stands_alone(alone) {}
  explicit Request(std::string sql, bool alone = false) : statement(std::move(sql)), stands_alone(alone) {}

  Statement statement;
  bool stands_alone;          ///< It runs even if one before it failed.
  bool is_a_command = false;  ///< It is Troth's own, and has no parameters.
  bool is_a_guard = false;    ///< From Connection::guard.
  Caching caching = Caching::never;
};

/// All that the server said to some requests. For a durable step, only `judge` may read a verdict from it.
struct Conversation {
  /// One for each request. Those that did not come, or that an earlier error skipped, are empty.
  std::vector<Reply> replies{};
  /// An error that followed the last reply. The server may have failed the implicit commit, or may only have
  /// noticed a cancel when the work was done.
  Reply afterword{};
  bool is_whole = false;  ///< It went on to the server's word that it is ready again.
  bool was_cancelled = false;
  bool has_standby_warning = false;  ///< A commit stopped waiting for the synchronous standby.

  /// For requests that are no durable step: the afterword fails the last of them.
  [[nodiscard]] std::vector<Reply> take_replies() {
    if (afterword.refused() && replies.back().ok()) replies.back() = std::move(afterword);
    return std::move(replies);
  }
};

}  // namespace troth::postgres

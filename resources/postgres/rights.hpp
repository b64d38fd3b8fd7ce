#pragma once

// The functions and views of the catalog that Troth uses. Every role may use them by default, but an operator
// or a managed service can revoke any, at any time. None has a substitute that would change a stored
// identity.

#include "resources/postgres/reply.hpp"

#include <troth/check.hpp>

#include <optional>
#include <vector>

namespace troth::postgres {

/// What one of them is for.
enum class Need {
  core,          ///< Transactions, or their recovery.
  confirmation,  ///< To make durable what the server only shows. Its settings say whether that can happen.
  journal,       ///< The shared journal.
  tables,        ///< To create and find Troth's tables.
  incarnation,   ///< To tell whether the server has crashed since a commit was sent.
  termination,
  lock_queues,
  foreign_tables,
  cache,
  batches,
  advice,
};

/// Which of them a session's role may not use, at one moment.
class Rights {
 public:
  /// What to ask. It needs none of them.
  [[nodiscard]] static std::string columns();

  Rights() = default;
  Rights(const Reply& facts, int first_column);

  [[nodiscard]] bool allow(Need need) const { return withheld({need}).empty(); }

  /// A problem, if the role lacks what transactions or their recovery need on this server.
  [[nodiscard]] std::optional<Check> obstacle() const;
  /// The same for the shared journal.
  [[nodiscard]] std::optional<Check> journal_obstacle() const;
  /// One for each thing that Troth does without, and what that costs.
  [[nodiscard]] std::vector<Check> notes() const;

 private:
  struct Object;
  using Objects = std::vector<const Object*>;

  [[nodiscard]] static const std::vector<Object>& catalog();
  [[nodiscard]] Objects withheld(const std::vector<Need>& needs) const;
  [[nodiscard]] std::optional<Check> obstacle_among(std::vector<Need> needs) const;
  [[nodiscard]] std::string finding_for(const Objects& objects) const;
  [[nodiscard]] std::string fix_for(const Objects& objects) const;

  std::string answers_;  // A letter for each object: 'f' if it is withheld.
  std::string role_;     // These two are quoted for SQL.
  std::string database_;
  bool must_confirm_ = false;
};

/// An SQL condition: what the server shows may not be durable yet.
[[nodiscard]] std::string may_show_the_undurable();

/// The SQLSTATE of a missing right.
inline constexpr std::string_view no_privilege = "42501";

}  // namespace troth::postgres

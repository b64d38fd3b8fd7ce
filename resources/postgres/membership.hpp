#pragma once

// Who may finish whose prepared branches. Only their owner or a superuser may, so Troth takes on the owner's
// role. Up to version 15 any member of a role may do that. From 16 it is an option of the membership, which
// the creator of a role does not get.

#include <string>

namespace troth::postgres {

inline constexpr const char* memberships_have_options =
    "pg_catalog.current_setting('server_version_num')::int >= 160000";

/// A condition on a row of pg_prepared_xacts. A role that was dropped leaves no owner.
inline std::string may_finish() {
  return std::string{
             "coalesce(pg_catalog.current_setting('is_superuser')::bool OR owner = current_user OR "
             "pg_catalog.pg_has_role(session_user, owner, CASE WHEN "} +
         memberships_have_options + " THEN 'SET' ELSE 'MEMBER' END), false)";
}

/// An aggregate over rows of pg_prepared_xacts: what would let this session finish them.
inline std::string fix_for_owners() {
  return std::string{
             "coalesce('connect as the role that prepared it, or run: GRANT ' || string_agg(DISTINCT "
             "quote_ident(owner), ', ') || ' TO ' || quote_ident(session_user) || CASE WHEN "} +
         memberships_have_options + " THEN ' WITH SET TRUE;' ELSE ';' END, 'connect as a superuser')";
}

}  // namespace troth::postgres

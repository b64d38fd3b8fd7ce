#pragma once

// Finding and ending the sessions of Troth's runs. marks.hpp says what they are known by.

#include "resources/postgres/server.hpp"

namespace troth::postgres::sessions {

Task<std::vector<std::pair<RunId, sql::Session>>> of(Server& server, std::vector<RunId> runs);

/// Fills in Scan::connected_runs and Scan::faint_runs.
Task<> list_connected(Server& server, Scan& scan);

Task<sql::Fate> end(Server& server, sql::Session session);

/// The application_name of a run's sql::Presence.
[[nodiscard]] std::string presence_label(const std::string& resource, RunId run);
Task<sql::Signs> signs_of(Server& server, RunId run);

}  // namespace troth::postgres::sessions

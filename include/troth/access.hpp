#pragma once

namespace troth {

/// How a journal or queue on disk is opened.
enum class Access {
  create,     ///< For the application: created if it is missing.
  existing,   ///< For recovery: a missing one is an error, so that a mistyped path cannot look clean.
  read_only,  ///< For inspection: as `existing`, and nothing is written.
};

}  // namespace troth

#pragma once

// The core of Troth. Add the header of each adapter that you use, such as <troth/postgres.hpp>.
//
// These hold in every header, unless it says otherwise:
//   - A struct with public fields is a value, which owns what it holds.
//   - A Manager owns its journal and its resources. A reference to one is valid until the manager is
//   destroyed.
//   - A manager and its resources are thread-safe. A scope and its sessions belong to one thread or
//   coroutine.
//   - A session owns nothing. Once its scope has ended, each use throws IllegalState.
//   - A member `async_x` is `x` as a Task, for coroutines.
//   - What Troth throws derives from troth::Error. A PostgreSQL session also throws pqxx's errors.
//   - Names in troth::detail, and classes that are only declared, are not part of the API.

#include <troth/config.hpp>
#include <troth/errors.hpp>
#include <troth/journal.hpp>
#include <troth/manager.hpp>
#include <troth/options.hpp>
#include <troth/scope.hpp>
#include <troth/transactional.hpp>

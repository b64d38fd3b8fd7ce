#pragma once

// The core of Troth. Add the header of each adapter that you use, such as <troth/postgres.hpp>.

#include <troth/config.hpp>
#include <troth/errors.hpp>
#include <troth/journal.hpp>
#include <troth/manager.hpp>
#include <troth/options.hpp>
#include <troth/scope.hpp>
#include <troth/transactional.hpp>

# Run through build_native.py, which fetches the third-party code first and isolates the result.
cmake_minimum_required(VERSION 3.20)
project(pyfatrop_mu CXX)

set(PFM_VENDOR "" CACHE PATH "Where Fatrop, BLASFEO and MUMPS were unpacked")
set(PFM_CASADI_HEADERS "" CACHE PATH "Has a folder of headers for each version of CasADi")
set(PFM_CASADI_VERSIONS "" CACHE STRING "Those to build the plugin for")
option(PFM_CHECKED "Build with ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_SKIP_RPATH ON)
get_filename_component(native "${CMAKE_CURRENT_SOURCE_DIR}/../native" ABSOLUTE)

# NDEBUG matches Fatrop's binary, whose inline functions we share.
add_compile_options(-Wall -Wextra -DNDEBUG -fno-math-errno -ffp-contract=fast -fopenmp-simd)
# A newer compiler's new warning must not stop a user's build, so only CI makes warnings errors.
if(DEFINED ENV{PYFATROP_MU_WERROR})
  add_compile_options(-Werror)
endif()
if(PFM_CHECKED)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_options(-O1 -g1 ${sanitizers})
  add_link_options(${sanitizers})
else()
  add_compile_options(-O3)
endif()
include_directories("${native}")
find_package(Threads REQUIRED)

file(GLOB recursion_sources CONFIGURE_DEPENDS "${native}/support/*.cpp" "${native}/lu/*.cpp"
  "${native}/riccati/*.cpp")
file(GLOB loop_sources CONFIGURE_DEPENDS "${native}/ipm/*.cpp")
file(GLOB solver_sources CONFIGURE_DEPENDS "${native}/evaluation/*.cpp" "${native}/nlp/*.cpp"
  "${native}/kkt/*.cpp" "${native}/sensitivity/*.cpp" "${native}/drivers/*.cpp")
list(APPEND solver_sources "${native}/standalone/controller.cpp" "${native}/standalone/reader.cpp"
  "${native}/standalone/writer.cpp")
file(GLOB bridge_sources CONFIGURE_DEPENDS "${native}/bridge/*.cpp")
set_source_files_properties(${loop_sources} PROPERTIES COMPILE_OPTIONS -fno-exceptions)

# Set-up uses no vector instructions, so one build of it serves every CPU.
file(GLOB set_up_sources CONFIGURE_DEPENDS "${native}/structure/*.cpp" "${native}/symbolic/*.cpp")
set(shared_sources "${native}/api/builder.cpp" "${native}/api/objects.cpp"
  "${native}/drivers/arrangement.cpp" "${native}/nlp/functions.cpp"
  "${native}/evaluation/terms.cpp")
list(REMOVE_ITEM solver_sources ${shared_sources})
add_library(set_up OBJECT ${set_up_sources} ${shared_sources})
target_compile_options(set_up PRIVATE -fno-semantic-interposition $<$<NOT:$<BOOL:${PFM_CHECKED}>>:-O2>)

function(add_cpu_build cpu blasfeo)
  # The LU and the recursion know nothing of Fatrop, and link without it. Their long loops are
  # vectorised by hand; the rest are too short to gain from the compiler's attempts.
  add_library(riccati_${cpu} STATIC ${recursion_sources})
  target_compile_options(riccati_${cpu} PUBLIC ${ARGN} PRIVATE -fvisibility=hidden -fno-tree-vectorize)

  # Neither does our own method, whose loop must build without exceptions.
  add_library(own_${cpu} OBJECT ${loop_sources} ${solver_sources})
  target_include_directories(own_${cpu} SYSTEM PRIVATE "${PFM_VENDOR}/include/mumps")
  target_compile_options(own_${cpu} PRIVATE ${ARGN} -fno-semantic-interposition)

  add_library(pyfatrop_mu_${cpu} SHARED ${bridge_sources} "${native}/api/engine.cpp"
    "${native}/api/export.cpp" "${native}/api/linear.cpp")
  target_include_directories(pyfatrop_mu_${cpu} SYSTEM PRIVATE "${PFM_VENDOR}/include")
  target_compile_options(pyfatrop_mu_${cpu} PRIVATE -fno-semantic-interposition)
  target_precompile_headers(pyfatrop_mu_${cpu} PRIVATE "${native}/bridge/fatrop.hpp")
  target_link_libraries(pyfatrop_mu_${cpu} PRIVATE set_up own_${cpu} riccati_${cpu} ${CMAKE_DL_LIBS}
    Threads::Threads "${PFM_VENDOR}/mumps/libcoinmumps.so"
    "${PFM_VENDOR}/fatrop/libfatrop.so" "${PFM_VENDOR}/${blasfeo}/libblasfeo.so")
  target_link_options(pyfatrop_mu_${cpu} PRIVATE "LINKER:--version-script=${native}/exports.map")
  set_target_properties(pyfatrop_mu_${cpu} PROPERTIES
    OUTPUT_NAME pyfatrop_mu LIBRARY_OUTPUT_DIRECTORY "${CMAKE_BINARY_DIR}/${cpu}")

  foreach(program test benchmark)
    add_executable(riccati_${program}_${cpu} EXCLUDE_FROM_ALL
      "${native}/tests/riccati_${program}.cpp")
    target_link_libraries(riccati_${program}_${cpu} PRIVATE riccati_${cpu})
  endforeach()
endfunction()

# CasADi's classes differ between releases, so each has its own plugin. It only passes data on.
file(GLOB plugin_sources CONFIGURE_DEPENDS "${native}/plugin/*.cpp")
foreach(version IN LISTS PFM_CASADI_VERSIONS)
  add_library(plugin_${version} MODULE ${plugin_sources})
  file(STRINGS "${PFM_CASADI_HEADERS}/${version}/definitions" definitions)
  target_compile_definitions(plugin_${version} PRIVATE ${definitions})
  target_include_directories(plugin_${version} SYSTEM PRIVATE "${PFM_CASADI_HEADERS}/${version}")
  target_compile_options(plugin_${version} PRIVATE -O2 -fvisibility=hidden)
  target_link_libraries(plugin_${version} PRIVATE ${CMAKE_DL_LIBS} Threads::Threads)
  set_target_properties(plugin_${version} PROPERTIES UNITY_BUILD ON OUTPUT_NAME pyfatrop_mu_plugin
    LIBRARY_OUTPUT_DIRECTORY "${CMAKE_BINARY_DIR}/plugins/${version}")
endforeach()

add_cpu_build(portable blasfeo-generic)
add_cpu_build(avx2 blasfeo-avx2 -mavx2 -mfma)
add_cpu_build(avx512 blasfeo-avx2 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw
  -mprefer-vector-width=256)

% Writes the files that the tests read. Run it in this folder: octave make_files.m
%
% The cells have the layout of TT-Toolbox's core2cell. The dense references are built here from
% their definitions, in MATLAB's own index order.

1;

function cores = train(n, r)
  cores = cell(numel(n), 1);
  for k = 1:numel(n)
    cores{k} = reshape(sin(k + (1:r(k) * n(k) * r(k + 1)) .^ 2), r(k), n(k), r(k + 1));
  end
end

function full = expand(cores, n)
  full = 1;
  for k = 1:numel(cores)
    r = size(cores{k}, 1);
    full = reshape(full, [], r) * reshape(cores{k}, r, []);
  end
  full = reshape(full, [n, 1]);
end

% Not symmetric, so that rows and columns cannot be swapped unnoticed.
function L = drift(n)
  L = toeplitz([3, -1.5, zeros(1, n - 2)], [3, -0.5, zeros(1, n - 2)]);
end

% The default header would record the name of the user and the host.
save_header_format_string('# Created by Octave');

% A tensor: as a compressed column and an uncompressed row, and in formats that are refused.
cores = train([3 4 5], [1 2 3 1]);
tensor = expand(cores, [3 4 5]);
save('-v7', 'tensor_column_v7.mat', 'cores');
save('-text', 'octave_text.mat', 'cores');
save('-binary', 'octave_binary.mat', 'cores');
save('-text', '-zip', 'octave_zip.mat', 'cores');
save('-hdf5', 'octave_hdf5.mat', 'cores');
cores = cores';
save('-v6', 'tensor_row_v6.mat', 'cores', 'tensor');
save('-v7', 'no_cell.mat', 'tensor');

% A system with unequal mode sizes, and its solution. Mode 1 is the last Kronecker factor.
A = {zeros(1, 3, 3, 2); zeros(2, 4, 4, 2); zeros(2, 5, 5)};
A{1}(1, :, :, 1) = drift(3);
A{1}(1, :, :, 2) = eye(3);
A{2}(1, :, :, 1) = eye(4);
A{2}(2, :, :, 1) = drift(4);
A{2}(2, :, :, 2) = eye(4);
A{3}(1, :, :) = eye(5);
A{3}(2, :, :) = drift(5);
matrix = kron(eye(20), drift(3)) + kron(eye(5), drift(4), eye(3)) + kron(drift(5), eye(12));
f = cores;
solution = reshape(matrix \ tensor(:), [3 4 5]);
save('-v7', 'system.mat', 'A', 'f', 'matrix', 'solution');

% Cores that have lost trailing dimensions, and other number types.
s = struct();
s.unit_modes = train([3 1 4 1], [1 2 2 1 1]);
s.unit_modes_full = expand(s.unit_modes, [3 1 4 1]);
s.square_cores = train([2 2 2], [1 2 2 1]);
s.square_cores_full = expand(s.square_cores, [2 2 2]);
s.vector = {[1 2 3]};
s.one_matrix = {reshape(drift(3), 1, 3, 3)};
s.product = {reshape([1 2; 3 4], 1, 2, 2), 5, reshape(drift(3), 1, 3, 3)};
s.scalars = {2, 3};
s.types = {single([1 2]), int16([3 -4]), sparse([0 5 6]), [true false]};

% Cells that hold no real train.
s.complex_cores = {[1 2], [3 4i]};
s.not_finite = {[1 2], [3 NaN]};
s.rectangular = {ones(1, 2, 3, 2), ones(2, 3, 3)};
s.old_layout = {ones(3, 2), ones(4, 2, 2), ones(5, 2)};
s.open_end = {ones(1, 3, 2), ones(2, 4, 2)};
s.grid = {1, 2; 3, 4};
s.no_cores = {};
s.unfilled = {[1 2], []};
s.words = {'ab', 'cd'};
s.nested = {{[1 2]}};
s.record = struct('d', 2);
save('-v7', 'cases.mat', '-struct', 's');

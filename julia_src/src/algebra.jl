# Products of data and JuMP expressions. They keep sparse data sparse, and accept empty arrays.

"A vector as a matrix of one row, which broadcasts along the rows of another."
row(x) = reshape(x, 1, length(x))

"A vector of `n` flags, true at `positions`."
function flags(n, positions)
    result = fill(false, n)
    result[positions] .= true
    return result
end

"The matrix with `n` rows whose column j has a 1 in row `positions[j]`."
function placement(positions, n)
    width = length(positions)
    return SparseArrays.sparse(positions, collect(1:width), ones(width), n, width)
end

"The sparse matrix diag(x)."
function diagonal(x)
    n = length(x)
    return SparseArrays.sparse(collect(1:n), collect(1:n), x, n, n)
end

"The row, column and value of each stored entry."
function entries(matrix)
    rows, columns, stored = SparseArrays.findnz(SparseArrays.sparse(matrix))
    return zip(rows, columns, stored)
end

"An array of affine expressions, each a separate 0."
expressions(shape) = JuMP.AffExpr[zero(JuMP.AffExpr) for _ in CartesianIndices(shape)]

"`matrix * x`, for a vector or matrix `x` of variables or affine expressions."
function times(matrix, x)
    if size(matrix, 2) != size(x, 1)
        throw(DimensionMismatch("cannot multiply sizes $(size(matrix)) and $(size(x))"))
    end
    result = expressions(ndims(x) == 1 ? (size(matrix, 1),) : (size(matrix, 1), size(x, 2)))
    for (i, j, factor) in entries(matrix)
        for k in axes(x, 2)
            JuMP.add_to_expression!(result[i, k], factor, x[j, k])
        end
    end
    return result
end

"`x * matrix'`: the matrix applied to each row of `x`."
times_rows(matrix, x) = permutedims(times(matrix, permutedims(x)))

"Σ weight[i] x[i]."
inner(weight, x) = times(row(weight), x)[1]

"The sum of all entries."
total(x) = inner(ones(length(x)), vec(x))

"xᵀ matrix x, summed over the columns of `x`. It is an affine 0 if the matrix is 0."
function quadratic(matrix, x)
    result = zero(JuMP.QuadExpr)
    for (i, j, factor) in entries(matrix)
        if factor != 0
            for k in axes(x, 2)
                JuMP.add_to_expression!(result, factor * x[i, k] * x[j, k])
            end
        end
    end
    return isempty(x) || iszero(matrix) ? zero(JuMP.AffExpr) : result
end

"Σ weight[i] x[i]², summed over the columns of `x`."
squares(weight, x) = quadratic(diagonal(weight), x)
